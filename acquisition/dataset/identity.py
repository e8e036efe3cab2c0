"""EXPNOs that are not the experiments which the protocol takes them for.

A plan's protocol names each EXPNO's pulse program. Typed steps tell as much by their timing.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import dropwhile, takewhile

import numpy as np

from acquisition.bruker.header import Header
from acquisition.common.errors import InputError
from acquisition.common.expnos import short_ranges
from acquisition.dataset.rows import Console, stored_rows
from acquisition.physics.sequence import Delay, Gradient, Steps, duration_s
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.schema import Sequenced, singly
from acquisition.protocol.steps import Step
from nmrqpt.arrays import Array

# As `nmrqpt plan` names its programs. Any other name may be a copy that the operator has adapted.
_PLANNED = re.compile(r"qpt[0-9a-f]{8}_[a-z]+")
# So many rows tell one experiment from another.
_ROWS = 4
# Steps are those of a program if they last as long within the first of these. They are not if they
# are off by the second, which is more than other pulses or gradients would add.
_SAME_S, _OTHER_S = 2e-4, 0.05


def misplaced(file: ProtocolFile, headers: Mapping[int, Header]) -> Iterator[str]:
    """A message for EXPNOs that were swapped, and one for those of another plan."""
    homes = _by_timing(file, headers) | _by_name(file, headers)
    folder = next((header.folder.parent for header in headers.values()), "")
    if foreign := [expno for expno, home in homes.items() if home is None]:
        yield (
            f"{file.path}: this is the protocol of another plan than the one that EXPNO "
            f"{short_ranges(foreign)} in {folder} ran. Use the protocol.yaml from the folder of "
            f"the plan that has pp/{headers[min(foreign)].program_name}."
        )
    elif homes:
        swapped = all(home and homes.get(home) == expno for expno, home in homes.items())
        moves = ", and ".join(f"{expno} holds what should be {homes[expno]}" for expno in homes)
        yield (
            f"{folder}: EXPNOs are {'swapped' if swapped else 'misnumbered'}: by their pulse "
            f"programs, {moves}. Give those folders the numbers that {file.path.name} expects."
        )


def _by_name(file: ProtocolFile, headers: Mapping[int, Header]) -> dict[int, int | None]:
    """For each EXPNO that ran another planned program, the EXPNO that should have, if any."""
    planned = {e: name.lower().partition("_")[0] for e, name in file.protocol.programs.items()}
    ran = {expno: header.program_name.partition("_")[0] for expno, header in headers.items()}
    return {
        expno: min(
            (home for home in planned if planned[home] == name),
            key=lambda home: ran.get(home) == name,
            default=None,
        )
        for expno, name in sorted(ran.items())
        if planned.get(expno, name) != name and _PLANNED.fullmatch(headers[expno].program_name)
    }


def _by_timing(file: ProtocolFile, headers: Mapping[int, Header]) -> dict[int, int | None]:
    """The same from typed steps. One EXPNO that is unlike all is left to `steps-contradicted`."""
    protocol = file.protocol
    entries: list[Sequenced] = [entry for _, entry in singly(protocol.checks)]
    entries += [entry for _, entry in singly(protocol.experiments)]
    typed = {entry.expno: entry for entry in entries if _described(entry)}
    stored = {e: _stored_times_s(file, headers[e]) for e in sorted(typed) if e in headers}

    def miss_s(expno: int, home: int) -> float:
        theirs, words = stored[expno], Console(file, headers[expno])
        with suppress(InputError):  # such as a list that this EXPNO does not have
            return max(
                (
                    abs(_time_s(words.vocabulary(typed[home].hard_pulses, row).steps(steps)) - t)
                    for row, steps in _described(typed[home]).items()
                    for t in theirs[row - 1 : row]
                ),
                default=np.nan,
            )
        return np.inf

    misses_s = {expno: miss_s(expno, expno) for expno in stored if len(stored[expno])}
    odd = [expno for expno, miss in misses_s.items() if miss > _SAME_S]
    vacant = [home for home in typed if home in odd or home not in headers]
    homes: dict[int, int | None] = {
        expno: home for expno in odd for home in vacant if miss_s(expno, home) < _SAME_S
    }
    foreign = [
        expno
        for expno in odd
        if expno not in homes
        and misses_s[expno] > _OTHER_S
        and _PLANNED.fullmatch(headers[expno].program_name)
    ]
    return homes | dict.fromkeys(foreign if len(foreign) > 1 else ())


def _described(entry: Sequenced) -> dict[int, list[Step]]:
    """The typed steps of the first rows, by their number."""
    numbers = getattr(entry, "rows", None) or range(1, _ROWS + 1)
    each = getattr(entry, "row_steps", None) or [entry.steps] * len(numbers)
    return {row: steps for row, steps in zip(numbers, each, strict=False) if steps and row <= _ROWS}


def _stored_times_s(file: ProtocolFile, header: Header) -> Array:
    """`_time_s` of the first rows; empty without a program that can be followed."""
    first = replace(header, rows_on_disk=min(header.rows, _ROWS))
    with suppress(InputError):
        return np.array([_time_s(row.steps) for row in stored_rows(file, first, {}) or ()])
    return np.zeros(0)


def _time_s(steps: Steps) -> float:
    """From the first pulse after the recycle delay to the FID. A changed D1 is no other program."""

    def idle(step: object) -> bool:
        return isinstance(step, Delay | Gradient)

    if any(isinstance(step, Gradient) for step in takewhile(idle, steps)):
        # The scan begins by saturating, and its recycle delay follows that.
        steps = tuple(dropwhile(lambda step: duration_s(step) < _OTHER_S, steps))
    return sum(map(duration_s, dropwhile(idle, steps)))
