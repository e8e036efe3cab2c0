"""Which EXPNOs of a data set groups can follow, and why not the others."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from acquisition.bruker.header import Header, read_header
from acquisition.common.errors import InputError
from acquisition.dataset.stored import stored_scans
from acquisition.groups.rows import SHORTEST_MIXING_S
from acquisition.lines.reading import per_scan
from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T
from acquisition.programs.console import follow
from acquisition.programs.events import Event, Items, Loop, lines_in
from acquisition.programs.program import read_program
from acquisition.programs.variables import Variables

# MLEV and DIPSI have dozens of pulses to a round and next to no delays. A CPMG has up to four.
_MIXING_PULSES, _MIXING_DUTY = 8, 0.5
# Rates change by about 2 % a kelvin. Two magnets differ by far more than a lock's solvent does.
_TEMPERATURE_K, _FIELD_SHARE = 0.5, 1e-4


@dataclass(frozen=True)
class Screened:
    """One EXPNO. It is left out if there is a `reason`.

    role: a `spectrum` of one pulse, a `series` of rows, a `selective` NOE, or any other `single`.
    """

    folder: Path
    header: Header | None = None
    role: Literal["spectrum", "series", "selective", "single"] = "single"
    timing: Hashable = ()
    reason: str = ""


def screen(folders: Sequence[Path]) -> list[Screened]:
    """Each EXPNO, in the same order."""
    found = [_screened(folder) for folder in folders]
    for narrow in (_in_runs, _alike, _with_curves):
        kept = [one for one in found if not one.reason]
        changed = {one.folder: one for one in narrow(kept)}
        found = [changed.get(one.folder, one) for one in found]
    return found


def _screened(folder: Path) -> Screened:
    header = None
    try:
        header = read_header(folder)
        screened = _by_program(header)
        if not screened.reason:
            stored_scans(header, [header.nucleus])
            per_scan(header)
        return screened
    except InputError as error:
        cause = str(error).split("\n")[0].replace(f"{folder}: ", "it ").replace(str(folder), "")
        return Screened(folder, header, reason=cause.lstrip("/\\").split(". ")[0].rstrip("."))


def _by_program(header: Header) -> Screened:
    def left_out(reason: str) -> Screened:
        return Screened(header.folder, header, reason=reason)

    if not header.folder.name.isdecimal():
        return left_out("its folder's name is not a number")
    if header.nucleus not in GYROMAGNETIC_MHZ_PER_T:
        return left_out(f"{header.nucleus or 'its nucleus'} is not a spin ½ that nmrqpt knows")
    if header.non_uniform or any(axis.is_frequency for axis in header.axes):
        return left_out("it is a 2D spectrum")
    if len(header.axes) > 1:
        return left_out("it holds several series, which `nmrqpt relax` fits one by one")
    if header.shortfall:
        return left_out(f"it is not complete: {header.shortfall}")
    if (program := read_program(header)) is None:
        return left_out("it stores no pulse program; `nmrqpt relax` needs none")
    # Three rows show what is stepped, even if each value is taken twice.
    acquisition = follow(Variables(header, program), min(header.rows, 3))
    scans = [acquisition.of_row(row)[0].items for row in range(min(header.rows, 3))]
    timings = [tuple((e.name, e.seconds, n) for e, n in _events(items)) for items in scans]
    pulses = [(event.rf, count) for event, count in _events(scans[0]) if event.rf]
    if any(rf.channel > 1 and rf.kind == "pulse" for rf, _ in pulses):
        return left_out("it pulses a second channel, and groups have no couplings")
    if any(name == "d0" for name, *_ in {*timings[0]} ^ {*timings[-1]}):
        return left_out("it is a 2D spectrum")
    if _mixes(scans[0]):
        return left_out("its mixing sequence acts through couplings, and groups have none")
    if header.rows > 1:
        gradients = [tuple(event.percent for event, _ in _events(items)) for items in scans]
        if timings[0] == timings[-1] and gradients[0] != gradients[-1]:
            return left_out("it steps a gradient, and so measures diffusion")
        return Screened(header.folder, header, "series")
    if sum(count for rf, count in pulses if rf.kind == "pulse") == 1:
        return Screened(header.folder, header, "spectrum")
    return Screened(
        header.folder, header, "selective" if _selects(scans[0]) else "single", timings[0]
    )


def _events(items: Items) -> Iterator[tuple[Event, int]]:
    return ((event, count) for line, count in lines_in(items) for event in line.events)


def _mixes(items: Items) -> bool:
    for loop in (item for item in items if isinstance(item, Loop)):
        pulses = [(event, count) for event, count in _events(loop.body) if event.rf]
        on_s = sum(event.seconds * count for event, count in pulses)
        all_s = sum(line.seconds * count for line, count in lines_in(loop.body))
        if len(pulses) >= _MIXING_PULSES and on_s > _MIXING_DUTY * all_s:
            return True
    return False


def _selects(items: Items) -> bool:
    """Whether a shaped pulse comes before a mixing time, and that before a pulse."""
    kinds = "".join(
        ("P" if event.rf.slot is None else "S") if event.rf else "d"
        for event, count in _events(items)
        if event.rf or event.seconds * count >= SHORTEST_MIXING_S
    )
    return "d" in kinds.partition("S")[2].rstrip("d")


def _in_runs(found: list[Screened]) -> Iterator[Screened]:
    """Single FIDs of one program are a series if their timing differs."""
    for one in (one for one in found if one.role == "single"):
        if len({other.timing for other in found if _program(other) == _program(one)}) > 2:
            yield replace(one, role="series")
        else:
            yield replace(one, reason="one FID of this program gives no curve")


def _program(one: Screened) -> tuple[str, str]:
    assert one.header is not None
    return one.header.nucleus, one.header.pulse_program


def _alike(found: list[Screened]) -> Iterator[Screened]:
    """Of several conditions, that with most rows in curves is kept."""
    headers = [(one, one.header) for one in found if one.header]

    def support(header: Header) -> int:
        curves = (other for one, other in headers if one.role != "spectrum")
        return sum(other.rows for other in curves if not _difference(other, header))

    main = max((header for _, header in headers), key=support, default=None)
    for one, header in headers:
        if main and (difference := _difference(header, main)):
            yield replace(one, reason=f"{difference} as in EXPNO {main.folder.name}")


def _difference(header: Header, main: Header) -> str:
    fields = [abs(h.carrier_mhz / GYROMAGNETIC_MHZ_PER_T[h.nucleus]) for h in (header, main)]
    kelvins = [h.acqus.number("TE", 0) for h in (header, main)]
    solvents = [h.acqus.text("SOLVENT") for h in (header, main)]
    # The γ of other nuclei are tabulated for other compounds, a few thousandths away at most.
    if abs(fields[0] / fields[1] - 1) > (_FIELD_SHARE if header.nucleus == main.nucleus else 5e-3):
        return f"its field is {fields[0]:.3f} T, not {fields[1]:.3f} T"
    if all(kelvins) and abs(kelvins[0] - kelvins[1]) > _TEMPERATURE_K:
        return f"its temperature is {kelvins[0]:.1f} K, not {kelvins[1]:.1f} K"
    if all(solvents) and solvents[0].lower() != solvents[1].lower():
        return f"its solvent is {solvents[0]}, not {solvents[1]}"
    return ""


def _with_curves(found: list[Screened]) -> Iterator[Screened]:
    measured = {_program(one)[0] for one in found if one.role != "spectrum"}
    for one in found:
        if (nucleus := _program(one)[0]) not in measured:
            yield replace(one, reason=f"it is a spectrum, and no EXPNO has {nucleus} relaxation")
