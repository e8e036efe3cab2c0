"""The common gates, by the names that a protocol may give as a target."""

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.bases import pauli


def _controlled(gate: Array) -> Array:
    """The gate on the later spins if the first is 1, that is ↓."""
    return np.kron(np.diag([1, 0]), np.eye(len(gate))) + np.kron(np.diag([0, 1]), gate)


def _root(gate: Array) -> Array:
    """The square root of a gate that is its own inverse, with the eigenvalues 1 and i."""
    return np.asarray(((1 + 1j) * np.eye(len(gate)) + (1 - 1j) * gate) / 2)


_X, _Y, _Z = map(pauli, "XYZ")
_SWAP = np.eye(4)[[0, 2, 1, 3]]
_FIXED = {
    "x not": _X,
    "y": _Y,
    "z": _Z,
    "hadamard h": (_X + _Z) / np.sqrt(2),
    "s": _root(_Z),
    "t": np.diag([1, np.exp(0.25j * np.pi)]),
    "x90 sx": _root(_X),
    "y90 sy": _root(_Y),
    "cnot cx": _controlled(_X),
    "cz": _controlled(_Z),
    "swap": _SWAP,
    "iswap": _SWAP * np.array([1, 1j, 1j, 1]),
    "sqrt-swap": _root(_SWAP),
    "toffoli ccx ccnot": _controlled(_controlled(_X)),
    "ccz": _controlled(_controlled(_Z)),
    "fredkin cswap": _controlled(_SWAP),
}
GATE_NAMES = ("identity", *(names.split()[0] for names in _FIXED), "qft")


def named_gate(name: str, spins: int) -> Array | None:
    """The unitary of that name, in any case; None if there is none.

    `identity` and `qft` take all `spins`. Every other gate has its own size.
    """
    word, levels = name.lower().replace("_", "-"), np.arange(2**spins)
    if word == "qft":
        return np.asarray(
            np.exp(2j * np.pi * np.outer(levels, levels) / 2**spins) / 2 ** (spins / 2)
        )
    if word in ("identity", "i", "id"):
        return np.eye(2**spins)
    return next((gate for names, gate in _FIXED.items() if word in names.split()), None)
