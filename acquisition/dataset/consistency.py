"""Settings that differ between EXPNOs.

NS, NC, the number format and TD may differ, since they are corrected exactly.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from acquisition.bruker.header import Header
from acquisition.common.errors import InputError, Notice

_TEMPERATURE_K = 0.5
_CARRIER_MHZ = 2e-9
_REFERENCING_PPM = 0.005

# What must not change within a series, and by how much it may seem to through rounding.
_SETTINGS: dict[str, tuple[Callable[[Header], float], float]] = {
    "the sweep width SW_h": (lambda header: header.sweep_hz, 1e-5),
    "the carrier SFO1": (lambda header: header.carrier_mhz, _CARRIER_MHZ),
    "the receiver gain RG": (lambda header: header.acqus.number("RG", 0), 1e-3),
    "the receiver phase PH_ref": (lambda header: header.acqus.number("PH_ref", 0) % 360, 1e-3),
    "the filter's group delay": (lambda header: header.group_delay, 1e-3),
}


def setting_faults(headers: Sequence[Header]) -> Iterator[str]:
    """Differences among the reference and the series of one nucleus."""
    for name, (setting, tolerance) in _SETTINGS.items() if headers else ():
        values = np.array([setting(header) for header in headers])
        usual = int(np.argsort(values, kind="stable")[len(values) // 2])
        for odd in np.flatnonzero(np.abs(values - values[usual]) > tolerance).tolist():
            yield (
                f"{headers[odd].acqus.path}: {name} is {values[odd]:.12g}, but "
                f"{values[usual]:.12g} in EXPNO {headers[usual].folder.name}. That cannot be "
                "corrected exactly: acquire this EXPNO again with the others' setting."
            )


def setting_notices(headers: Sequence[Header]) -> list[Notice]:
    """Doubts about all EXPNOs."""
    return [*_temperature(headers), *_copies(headers)]


def referencing_notices(headers: Sequence[Header]) -> Iterator[Notice]:
    """Whether the EXPNOs of one nucleus show other shifts than the first, whose scale is used."""
    first = headers[0]
    for header in headers[1:]:
        with suppress(InputError):  # a damaged procs that nothing needs
            shift_ppm = 1e6 * (first.reference_mhz / header.reference_mhz - 1)
            if header.procs and abs(shift_ppm) > _REFERENCING_PPM:
                yield Notice(
                    "referencing-differs",
                    f"TopSpin shows the lines of EXPNO {header.folder.name} {shift_ppm:+.3f} ppm "
                    f"from those of EXPNO {first.folder.name}, because SF differs.",
                    f"Give the shifts as in EXPNO {first.folder.name}; no rate depends on SF.",
                )
                return


def _temperature(headers: Sequence[Header]) -> Iterator[Notice]:
    # TE is zero where there is no temperature unit.
    known = sorted((te, h.folder.name) for h in headers if (te := h.acqus.number("TE", 0)) > 0)
    if known and known[-1][0] - known[0][0] > _TEMPERATURE_K:
        yield Notice(
            "temperature-differs",
            f"The temperature was {known[0][0]:.1f} K in EXPNO {known[0][1]} and "
            f"{known[-1][0]:.1f} K in EXPNO {known[-1][1]}, and rates change by about "
            "2 % a kelvin.",
            "Regulate the temperature, let it settle, and acquire the odd EXPNOs again.",
        )


def _copies(headers: Sequence[Header]) -> Iterator[Notice]:
    seen: dict[str, Header] = {}
    for header in headers:
        md5 = header.audit.md5 if header.audit else None
        if md5 and (first := seen.setdefault(md5, header)) is not header:
            yield Notice(
                "duplicate-data",
                f"EXPNOs {first.folder.name} and {header.folder.name} have the same checksum, so "
                "one is a copy of the other and no measurement of its own.",
                "Acquire the copy: TopSpin's wrpa copies the data along with the parameters.",
            )
            return
