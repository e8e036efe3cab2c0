"""The readouts of a tomography that lists none, from its stored pulse programs.

The reference shows a readout's pulses, but not a delay before them, which does nothing to
equilibrium. The other series show that delay, but not where their preparation ends. So a readout is
the tail that all of its FIDs have in common.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from acquisition.bruker.header import Header
from acquisition.common.errors import InputError
from acquisition.dataset.rows import grid_rows
from acquisition.dataset.stored import Played, stored_lines, stored_scans
from acquisition.dataset.survey import Survey, survey
from acquisition.physics.normal import normal_form
from acquisition.physics.sequence import RF, Steps, duration_s, flattened
from acquisition.programs.source import ProgramError
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.schema import Readout, Tomography
from nmrqpt.arrays import Array

# A readout waits for up to 1/2J, and no resolved J is below 1 Hz. A longer step is the recycling.
_LONGEST_STEP_S = 0.5


def with_stored_readouts(file: ProtocolFile, folder: Path) -> ProtocolFile:
    """The protocol with one readout for each FID of its reference, unless it has its own.

    While the data are incomplete or faulty, it is left for their survey to say so.
    """
    plan = file.protocol.tomography
    if plan is None or plan.readouts:
        return file
    found = survey(file, folder)
    if found.absent or found.faults:
        return file
    first = found.observed(plan.reference, found.headers[plan.reference[0]].nucleus)
    names = range(1, sum(header.rows for header in first) + 1)
    plan = plan.model_copy(update={"readouts": [Readout(name=str(k), steps=[]) for k in names]})
    file = replace(file, protocol=file.protocol.model_copy(update={"tomography": plan}))
    if (found := survey(file, folder)).faults:
        return file
    try:
        steps = {nucleus: _readouts(file, plan, found, nucleus) for nucleus in found.references}
    except ProgramError as error:
        raise InputError(f"{error}. List the `readouts` at {file.at('tomography')}.") from None
    return replace(file, stored_readouts=steps)


def _readouts(file: ProtocolFile, plan: Tomography, found: Survey, nucleus: str) -> list[Steps]:
    members = [spin.nucleus for spin in file.protocol.spins.values()]  # no state includes groups
    tails, receivers = list[Steps](), set()
    for header, readouts in _places(plan, found, nucleus):
        if (rows := stored_lines(header, members, found.calibrations)) is None:
            raise ProgramError(f"{header.folder}: stores no pulse program to show the readouts")
        cycled = []
        for number, (readout, scans) in enumerate(zip(readouts, rows, strict=True), 1):
            place = f"{header.folder}: row {number}"
            if readout == len(tails):
                tails.append(_after_recycling(scans[0].steps))
            whole, tails[readout] = tails[readout], _common_tail(tails[readout], scans[0].steps)
            lost = whole[: len(whole) - len(tails[readout])]
            if any(isinstance(step, RF) for step in flattened(lost)):
                raise ProgramError(
                    f"{place} does not end with the pulses of FID {readout + 1} of the reference. "
                    "Check `order` and the EXPNOs"
                )
            receivers.add(scans[0].receiver_deg)
            if len(receivers) > 1:
                raise ProgramError(f"{place} begins with another receiver phase than the others")
            cycled += [number] * _cycles(tails[readout], scans)
        # A cycle that turns preparation, readout and receiver together changes nothing.
        if cycled and (relative := stored_scans(header, members, found.calibrations)):
            for number in (k for k in cycled if len(relative.by_row[k]) > 1):
                raise ProgramError(
                    f"{header.folder}: row {number} cycles its readout apart from its preparation"
                )
    return list(map(normal_form, tails))


def _places(plan: Tomography, found: Survey, nucleus: str) -> Iterator[tuple[Header, Array]]:
    """Each EXPNO of a nucleus, the reference first, and the readout of each of its rows."""
    grid, count = grid_rows(plan), len(plan.readouts)
    series = [(plan.reference, np.arange(count)), (plan.expnos, np.argsort(grid, axis=None))]
    series += [(state.expnos, np.arange(count)) for state in plan.states]
    series += [(gate.expnos, np.argsort(grid[0], axis=None)) for gate in plan.gates]
    for expnos, places in series:
        for header in found.observed(expnos, nucleus):
            yield header, places[: header.rows] % count
            places = places[header.rows :]


def _after_recycling(steps: Steps) -> Steps:
    long = (k + 1 for k, step in enumerate(steps) if duration_s(step) > _LONGEST_STEP_S)
    return steps[max(long, default=0) :]


def _common_tail(first: Steps, second: Steps) -> Steps:
    pairs = zip(reversed(first), reversed(second), strict=False)
    count = next((k for k, (a, b) in enumerate(pairs) if a != b), min(len(first), len(second)))
    return first[len(first) - count :]


def _cycles(readout: Steps, scans: list[Played]) -> bool:
    """Whether the readout differs from scan to scan."""
    return any(_common_tail(readout, scan.steps) != readout for scan in scans[1:])
