"""Check the rows that `fit_counts` is given, and sort them into a table."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from nmrqpt.data.arguments import checked_times
from nmrqpt.data.counts import CountData
from nmrqpt.model.spam import STATES, SpamModel

# Four qubits have 1.7 million outcomes at each delay.
_MOST_QUBITS = 3
# The table is dense; this is 160 MB, or 400 delays of full tomography on three qubits.
_LARGEST_TABLE = 2e7
# Whole numbers are exact in floating point up to 9e15, and equal settings add up.
_LARGEST_COUNT = 1e12
_NUMBERS = (float, int, np.floating, np.integer)


class CountRow(NamedTuple):
    """How often one outcome was seen. In each name the first qubit comes first.

    delay: the time between preparation and readout, in any one unit.
    preparation: an axis and a sign for each qubit, such as "Z+X-". Z+ is |0⟩.
    basis: the axis along which each qubit was read, such as "XY".
    outcome: a digit for each qubit, such as "01". 0 is the eigenvalue +1.

    >>> CountRow(12.5, "Z+X-", "XY", "01", 417).qubits
    2
    """

    delay: float
    preparation: str
    basis: str
    outcome: str
    count: float  # type: ignore[assignment]

    @property
    def qubits(self) -> int:
        """The number of qubits. Raises ValueError, naming the field, if the row is not valid."""
        for name, value in (("delay", self.delay), ("count", self.count)):
            number = isinstance(value, _NUMBERS) and not isinstance(value, bool)
            if not (number and 0 <= value < math.inf):
                raise ValueError(f"{name}: expected a number from 0 up, got {value!r:.40}")
        if self.count != round(self.count) or self.count > _LARGEST_COUNT:
            raise ValueError(
                f"count: expected a whole number of shots, got {self.count!r:.40}; give raw "
                "counts, not frequencies or counts corrected for readout errors"
            )
        for name, text in zip(self._fields[1:4], self[1:4], strict=True):
            if not isinstance(text, str):
                raise ValueError(f"{name}: expected text, got {text!r:.40}")
        _places(self.preparation, self.basis, self.outcome)
        return len(self.basis)


@lru_cache(maxsize=1 << 16)
def _places(preparation: str, basis: str, outcome: str) -> tuple[int, int, int]:
    """The places of a basis, an outcome and a preparation in the order of `SpamModel`."""
    if not re.fullmatch("([XYZ][+-])+", preparation):
        raise ValueError(
            "preparation: expected X, Y or Z and a sign for each qubit, such as Z+X-; got "
            f"{preparation!r:.40}"
        )
    qubits = len(preparation) // 2
    if qubits > _MOST_QUBITS:
        raise ValueError(f"preparation: {qubits} qubits are above the limit of {_MOST_QUBITS}")
    if not re.fullmatch(f"[XYZ]{{{qubits}}}", basis):
        raise ValueError(
            f"basis: expected X, Y or Z for each qubit of {preparation}, such as {'XYZ'[:qubits]}; "
            f"got {basis!r:.40}"
        )
    if not re.fullmatch(f"[01]{{{qubits}}}", outcome):
        raise ValueError(
            f"outcome: expected 0 or 1 for each qubit of {preparation}, such as {'101'[:qubits]}; "
            f"got {outcome!r:.40}"
        )
    states = "".join(str(STATES.index(state)) for state in re.findall("..", preparation))
    return int(basis.translate(str.maketrans("XYZ", "012")), 3), int(outcome, 2), int(states, 6)


def count_data(rows: Iterable[Any]) -> CountData:
    """The table of some `CountRow`s, or of plain tuples like them. Equal settings add up."""
    if isinstance(rows, str | bytes) or not isinstance(rows, Iterable):
        raise ValueError(f"counts: expected rows of ({', '.join(CountRow._fields)})")
    entries, qubits = [], 0
    for index, given in enumerate(rows):
        try:
            row = _as_row(given)
            own = row.qubits
            if qubits and own != qubits:
                raise ValueError(f"it has {own} qubits, but the first row has {qubits}")
            qubits = own
        except ValueError as error:
            raise ValueError(f"counts[{index}]: {error}") from None
        if row.count:
            entries.append((row.delay, *_places(*row[1:4]), row.count))
    if not entries:
        raise ValueError("counts: there are none above zero")
    delays, bases, outcomes, preparations, counts = np.array(entries, dtype=float).T
    if not np.ptp(outcomes):
        raise ValueError("counts: only one outcome is ever counted; give a row for every outcome")
    (times, at), (bases, read), (preparations, prepared) = (
        np.unique(column, return_inverse=True) for column in (delays, bases, preparations)
    )
    shape = (len(times), len(bases), 2**qubits, len(preparations))
    if math.prod(shape) > _LARGEST_TABLE:
        raise ValueError(
            f"counts: {len(times)} delays × {len(bases)} bases × {len(preparations)} preparations "
            "are too many; use fewer distinct delays"
        )
    table = np.zeros(shape)
    np.add.at(table, (at, read, outcomes.astype(int), prepared), counts)
    return CountData(
        times=checked_times(times, "delay"),
        spam=SpamModel(2**qubits),
        noise_known=True,
        counts=table,
        bases=bases.astype(int),
        preparations=preparations.astype(int),
    )


def _as_row(given: Any) -> CountRow:
    try:
        return CountRow(**given) if isinstance(given, dict) else CountRow(*given)
    except TypeError:
        raise ValueError(f"expected ({', '.join(CountRow._fields)}), got {given!r:.60}") from None
