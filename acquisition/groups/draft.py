"""A commented protocol for a folder of ordinary experiments."""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from acquisition.bruker.experiment import Experiment
from acquisition.bruker.header import Header
from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.expnos import ranges
from acquisition.groups.screening import Screened
from acquisition.lines.reading import in_frame, per_scan
from acquisition.lines.regions import Overview
from nmrqpt.arrays import Array

# A multiplet with less than this share of one spin's integral is an impurity or a satellite.
_IMPURITY = 0.1
# An integral is a whole number of spins within this share: a short recycle delay costs as much.
_WHOLE = 0.15
# The most spins of one multiplet that can vouch for the unit: a methyl group.
_METHYL = 3
_REASONS_SHOWN = 12
_SEAL = "# Drafted by nmrqpt ({})"


def draft_text(screened: Sequence[Screened], data: Path) -> str:
    """The protocol. Raises InputError, with each EXPNO's reason, if none can be followed."""
    kept = [(one, one.header) for one in screened if one.header and not one.reason]
    left_out = [f"EXPNO {_named(one)}: {one.reason}." for one in screened if one.reason]
    if not kept:
        more = ["..."] * (len(left_out) > _REASONS_SHOWN)
        cause = f"{data}: holds no relaxation experiment that can be followed."
        remedy = "Give the folder of a recovery, a CPMG or a selective NOE, or write a protocol."
        raise InputError("\n  ".join([f"{cause} {remedy}", *left_out[:_REASONS_SHOWN], *more]))
    title = data.absolute().name if data.suffix != ".zip" else data.stem
    lines = ["protocol: 1", f"title: {json.dumps(title[:200], ensure_ascii=False)}", ""]
    lines += ["# The resolved multiplets. Rename them, and delete those that you do not want."]
    lines += ["# Each count is a guess from the integral. It scales the NOEs from that group."]
    lines += ["groups:"]
    for nucleus in dict.fromkeys(header.nucleus for _, header in kept):
        lines += _groups([header for _, header in kept if header.nucleus == nucleus], data)
    lines += ["", "# Each follows its stored pulse program.", "experiments:"]
    programs: dict[str, list[int]] = {}
    for one, header in kept:
        programs.setdefault(f"{header.nucleus} {header.program_name}", []).append(_expno(one))
    lines += [f"  - expno: [{ranges(own)}]  {_comment(name)}" for name, own in programs.items()]
    if left_out:
        lines += ["", "# Left out:", *(_comment(f"  {reason}") for reason in left_out)]
    if any(one.role == "selective" for one, _ in kept):
        lines += ["", "# One known distance turns the NOEs into distances:"]
        lines += ["# molecule:", "#   distances: [{spins: [NAME, NAME], r: 1.78 Å}]"]
    body = "\n".join(lines) + "\n"
    return f"{_seal(body)}\n{body}"


def is_untouched(text: str) -> bool:
    """Whether a protocol is a draft that nobody has edited, and so may be replaced."""
    first, _, body = text.partition("\n")
    return first == _seal(body)


def _seal(body: str) -> str:
    return _SEAL.format(hashlib.sha256(body.encode(errors="replace")).hexdigest()[:8])


def _expno(one: Screened) -> int:
    return int(one.folder.name)


def _named(one: Screened) -> str:
    program = one.header and one.header.program_name
    return f"{one.folder.name} ({program})" if program else one.folder.name


def _comment(text: str) -> str:
    """A program's name or a message stays on its line, whatever it holds."""
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def _groups(headers: Sequence[Header], data: Path) -> Iterator[str]:
    frame = next((header for header in headers if header.procs), headers[0])
    overview = Overview.of(
        Experiment(h, in_frame(per_scan(h), h, frame.carrier_mhz), None, False) for h in headers
    )
    multiplets = sorted(overview.multiplets, key=lambda m: -m.area)[: limits.GROUPS]
    multiplets.sort(key=lambda multiplet: -multiplet.centre_hz)
    if not multiplets:
        raise InputError(
            f"{data}: no {frame.nucleus} signal stands clear of the noise in EXPNO "
            f"{ranges(int(h.folder.name) for h in headers)}. Acquire more scans."
        )
    areas = np.array([multiplet.area for multiplet in multiplets])
    shifts = [frame.ppm(multiplet.centre_hz) for multiplet in multiplets]
    decimals = next((n for n in (2, 3, 4) if len({f"{s:.{n}f}" for s in shifts}) == len(shifts)), 6)
    element = re.sub("[0-9]", "", frame.nucleus)
    for multiplet, shift, spins in zip(multiplets, shifts, areas / _unit(areas), strict=True):
        low, high = frame.ppm(multiplet.low_hz), frame.ppm(multiplet.high_hz)
        entry = (
            f"{element}{shift:.{decimals}f}: {{nucleus: {frame.nucleus}, shift: {shift:.4f} ppm, "
            f"count: {np.clip(round(spins), 1, 1000)}, region: [{low:.4f}, {high:.4f}]}}"
        )
        if spins < _IMPURITY:
            yield f"  # {entry}  # integral {spins:.2f}: an impurity?"
        else:
            yield f"  {entry}  # integral {spins:.2f}"


def _unit(areas: Array) -> float:
    """The integral of one spin: that which makes most multiplets whole, and fewest fractions.

    Its root counts too, so that no crowd of impurities decides. A line that dwarfs all others is
    taken for the solvent, and has no say.
    """
    areas = np.sort(areas)
    areas = areas[:-1] if len(areas) > 1 and areas[-1] > 2 * _METHYL * areas[-2] else areas
    units = (areas[:, None] / np.arange(1, _METHYL + 1)).ravel()
    spins = areas / units[:, None]
    counts = np.clip(np.round(spins), 1, _METHYL)
    whole = np.abs(spins / counts - 1) < _WHOLE
    fractions = (spins > _IMPURITY) & (spins < 0.5)
    best = np.argmax((whole.sum(axis=1) - fractions.sum(axis=1) / 2) * np.sqrt(units))
    return float(np.median((areas / counts[best])[whole[best]]))
