"""The conditions of an acquisition, as its parameters and its audit trail record them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime

from acquisition.bruker.header import Header
from acquisition.common import limits
from acquisition.common.errors import InputError, Notice
from acquisition.common.expnos import short_ranges
from acquisition.common.files import read_text
from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T

# No probe for liquids works outside these. Without a sensor, TE is 0 or a number such as 683.16.
_PROBE_K = 100.0, 500.0
# Shielding moves a heavy nucleus by up to 1.5 %, and the closest usual magnets differ by 5 %.
_OTHER_FIELD = 0.025
_STAMP = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d+ [+-]\d{4}"
# The entry is logged as the acquisition ends.
_ACQUISITION = re.compile(
    rf"<({_STAMP})>[^(]{{0,500}}<created by[^>]{{0,500}}started at ({_STAMP})"
)


def base_mhz(header: Header) -> float:
    """BF1, the observed nucleus's frequency at 0 ppm."""
    return _number(header, "BF1") or header.carrier_mhz


def temperature_k(header: Header) -> float | None:
    """TE; None if it is no reading."""
    reading = _number(header, "TE")
    return reading if _PROBE_K[0] < reading < _PROBE_K[1] else None


def solvent(header: Header) -> str | None:
    """The lock solvent, in TopSpin's spelling; None if there is none."""
    name = header.acqus.text("SOLVENT")
    return None if name.lower() in ("", "none", "off") else name


def is_simulated(header: Header) -> bool:
    """Whether acqus says that a simulator wrote it, as that of ours does."""
    return "\n##ORIGIN= simulated" in read_text(header.acqus.path, limits.PARAMETER_FILE_BYTES)


def acquired_between(header: Header) -> tuple[datetime, datetime] | None:
    """The start and the end; None where the console logged no start, as before TopSpin 2.

    acqus alone does not serve before TopSpin 4.2: its DATE may be the end of the first row.
    """
    with suppress(InputError, ValueError):
        trail = read_text(header.folder / "audita.txt", limits.PARAMETER_FILE_BYTES)
        if found := _ACQUISITION.findall(trail):
            end, start = (datetime.strptime(s, "%Y-%m-%d %H:%M:%S.%f %z") for s in found[-1])
            return (start, end) if start <= end else None
    first, last = _moment(header, "DATE_START"), _moment(header, "DATE")
    return (first, last) if first and last and first <= last else None


def date_s(header: Header) -> float:
    """DATE, a moment of the acquisition that puts EXPNOs in order, in Unix time; 0 if unknown."""
    return _number(header, "DATE")


def acquired_on(header: Header) -> set[date]:
    """The days of the start and the end, if known: the console's own, or else in UTC."""
    return {m.date() for m in acquired_between(header) or [_moment(header, "DATE")] if m}


def by_field(headers: Sequence[Header]) -> dict[float, list[Header]]:
    """The EXPNOs of each magnet, under the field in T of the first; without unknown nuclei."""
    groups: dict[float, list[Header]] = {}
    for header in (h for h in headers if h.nucleus in GYROMAGNETIC_MHZ_PER_T):
        own = base_mhz(header) / abs(GYROMAGNETIC_MHZ_PER_T[header.nucleus])
        same = (field for field in groups if abs(own / field - 1) < _OTHER_FIELD)
        groups.setdefault(next(same, own), []).append(header)
    return groups


def field_notices(headers: Sequence[Header]) -> Iterator[Notice]:
    """A warning if the EXPNOs come from more than one magnet."""
    if len(groups := by_field(headers)) > 1:
        listed = " and ".join(
            f"{field:.2f} T in EXPNO {short_ranges(int(header.folder.name) for header in own)}"
            for field, own in groups.items()
        )
        yield Notice(
            "field-differs",
            f"The field was {listed}. Offsets and rates depend on it, so one fit cannot hold "
            "for both.",
            "Give each field a protocol of its own.",
        )


def _number(header: Header, name: str) -> float:
    """0 if it is missing or damaged: a mere record must not stop an analysis."""
    with suppress(InputError):
        return max(header.acqus.number(name, 0), 0)
    return 0.0


def _moment(header: Header, name: str) -> datetime | None:
    with suppress(OverflowError, OSError, ValueError):
        if seconds := _number(header, name):
            return datetime.fromtimestamp(seconds, UTC)
    return None
