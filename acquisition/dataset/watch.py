"""How far an acquisition has got, and waiting for its end.

Nothing is written and nothing is remembered, so a watch can be interrupted and begun again.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from acquisition.bruker.experiment import Experiment, read_experiment
from acquisition.bruker.header import Header, read_header
from acquisition.bruker.parameters import read_parameters
from acquisition.common.errors import InputError
from acquisition.common.expnos import ranges
from acquisition.dataset.survey import PARTIAL
from acquisition.protocol.load import ProtocolFile

State = Literal["waiting", "acquiring", "unreadable", "stopped", "complete"]
Stamp = tuple[tuple[str, int, int], ...]

_LEAST_PATIENCE_S = 600.0  # time for a queue to tune, lock and shim between two EXPNOs
# Looks without a change, after a stop, in which the queue may yet move on to the next EXPNO.
_LOOKS_AFTER_STOP = 3


@dataclass(frozen=True)
class Status:
    """One EXPNO. `expected_s` is roughly how long all of it takes, or 0 if that is unknown."""

    expno: int
    state: State
    detail: str = ""
    expected_s: float = 0.0
    nucleus: str = ""
    rows: int = 0

    def __str__(self) -> str:
        detail = f" ({self.detail})" if self.detail else ""
        return f"EXPNO {self.expno}: {self.state}{detail}"


def examine(data: Path, expno: int) -> Status:
    """The state of an EXPNO. It is `complete` only if all of its files agree on that."""
    folder = data / str(expno)
    try:
        if not any((folder / name).exists() for name in ("ser", "fid")):
            return Status(expno, "waiting")
        header = read_header(folder)
        state, detail = _progress(header)
        return Status(expno, state, detail, _expected_s(header), header.nucleus, header.rows)
    except (InputError, OSError) as error:
        # A file in the middle of being written or copied looks just like a damaged one.
        return Status(expno, "unreadable", str(error))


def _progress(header: Header) -> tuple[State, str]:
    audit = header.audit
    if audit and audit.state == "stopped":
        return "stopped", f"after {header.rows} of {header.rows_planned} rows"
    # Older versions of TopSpin log no stop, but only a run that has ended has a checksum.
    if audit and audit.md5 and (rows := int(np.prod(audit.shape[1:]))) < header.rows_planned:
        return "stopped", f"after {rows} of {header.rows_planned} rows"
    if header.shortfall:
        return "acquiring", header.shortfall
    experiment = read_experiment(header.folder)
    shortfall = experiment.shortfall
    if not shortfall and not experiment.checksum_verified:
        shortfall = _unlogged_shortfall(experiment)
    if shortfall:
        return "acquiring", shortfall
    return "complete", f"{header.rows} rows" if header.rows > 1 else "1 row"


def _unlogged_shortfall(experiment: Experiment) -> str | None:
    """What shows that data without a checksum are unfinished."""
    header = experiment.header
    if broken := experiment.broken_rows():
        row = min(broken)
        if not experiment.fids[row - 1].any():
            return f"row {row} holds only zeros"
    # Some consoles end every FID with a few zeros, so the last row is held against the first.
    first, last = (np.flatnonzero(experiment.fids[row])[-1] for row in (0, -1))
    if last < (first if header.rows > 1 else 0.9 * header.points) - 16:
        return f"row {header.rows} is only partly written"
    setup = header.folder / "acqu"
    if setup.is_file() and header.scans < (planned := read_parameters(setup).integer("NS", 0)):
        return f"{header.scans} scans were acquired of the {planned} planned"
    return None


def _expected_s(header: Header) -> float:
    scan_s = header.acqus.number("D", 0, index=1) + header.points / header.sweep_hz
    return header.rows_planned * header.scans * scan_s


def _stamp(folder: Path) -> Stamp:
    """Names, sizes and times of the raw files. They are compared only with their earlier selves,
    since a network drive's clock need not be ours."""
    try:
        paths = [*folder.iterdir(), *folder.glob("lists/*/*")]
        facts = [(path.name, path.stat()) for path in sorted(paths) if path.is_file()]
    except OSError:
        return ()
    return tuple((name, stat.st_size, stat.st_mtime_ns) for name, stat in facts)


def wait_until_complete(
    data: Path,
    expnos: Sequence[int],
    show: Callable[[list[Status]], None],
    interval_s: float,
    patience_s: float | None = None,
    sleep: Callable[[float], None] = time.sleep,
) -> None:
    """Return once every EXPNO is complete and no file has changed for one interval.

    Raises InputError if the run was stopped, or if it has begun and then nothing changes for
    `patience_s`. That is by default twice the longest EXPNO, since some labs copy whole EXPNOs.
    """
    stamps: dict[int, Stamp] = {}
    statuses: dict[int, Status] = {}
    # Looks are counted, not timed: a computer that slept must not take that for a stall.
    quiet_looks = 0
    while True:
        quiet_looks += 1
        for expno in expnos:
            # Stamped first, so that a write during the examination shows in the next look.
            stamp = _stamp(data / str(expno))
            changed = stamps.get(expno) != stamp
            # A network drive's read may fail once, with the file unchanged.
            if changed or statuses[expno].state in ("waiting", "unreadable"):
                before, statuses[expno] = statuses.get(expno), examine(data, expno)
                changed = changed or before != statuses[expno]
            if changed:
                stamps[expno], quiet_looks = stamp, 0
        current = list(statuses.values())
        show(current)
        states = {status.state for status in current}
        if states == {"complete"} and quiet_looks:
            return
        if "stopped" in states and "acquiring" not in states and quiet_looks >= _LOOKS_AFTER_STOP:
            raise unfinished(data, "the acquisition was stopped", current)
        limit_s = patience_s or max(_LEAST_PATIENCE_S, *(2 * s.expected_s for s in current))
        if states != {"waiting"} and quiet_looks * interval_s >= limit_s:
            raise unfinished(
                data,
                f"nothing has changed for {limit_s / 60:.3g} min, so the acquisition seems to "
                "have stopped (if it has not, allow more with --patience)",
                current,
            )
        sleep(interval_s)


def refuse_surplus(file: ProtocolFile, statuses: Sequence[Status]) -> None:
    """Raise InputError for EXPNOs that have not begun and that the protocol has no room for."""
    tomography = file.protocol.tomography
    if not (tomography and tomography.readouts):
        return
    readouts = len(tomography.readouts)
    grid = len(tomography.delays) * len(tomography.inputs) * readouts
    nuclei = {each.nucleus for each in (file.protocol.spins | file.protocol.groups).values()}
    for key, needed in (("reference", readouts), ("expnos", grid)):
        listed = [status for status in statuses if status.expno in getattr(tomography, key)]
        waiting = [status.expno for status in listed if status.state == "waiting"]
        done = [status for status in listed if status.state == "complete"]
        if waiting and all(sum(s.rows for s in done if s.nucleus == n) >= needed for n in nuclei):
            raise InputError(
                f"{file.at('tomography', key)}: the other EXPNOs already hold all {needed} FIDs, "
                f"so there is no more to wait for. Take {ranges(waiting)} out of the list."
            )


def unfinished(data: Path, cause: str, statuses: Sequence[Status]) -> InputError:
    """The message for a run that will not complete by itself."""
    lines = [f"{data}: {cause}."]
    lines += [f"  {s}" for s in statuses if s.state not in ("complete", "waiting")]
    if waiting := [s.expno for s in statuses if s.state == "waiting"]:
        lines.append(f"  EXPNO {ranges(waiting)}: not begun")
    remedy = f"Acquire these EXPNOs, and start again. {PARTIAL}"
    return InputError("\n".join([*lines, remedy]))


def overview(statuses: Sequence[Status]) -> str:
    """`3 of 20 EXPNOs complete (10-12); acquiring 13; waiting 14-29`."""
    groups = {
        state: [status.expno for status in statuses if status.state == state]
        for state in ("complete", "acquiring", "unreadable", "stopped", "waiting")
    }
    done = groups.pop("complete")
    head = f"{len(done)} of {len(statuses)} EXPNOs complete"
    if done:
        head += f" ({ranges(done)})"
    return "; ".join(
        [head, *(f"{state} {ranges(group)}" for state, group in groups.items() if group)]
    )
