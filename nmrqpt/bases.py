"""Orthonormal Hermitian operator bases. The first element is always I/√d."""

from functools import cache, reduce
from itertools import combinations, product

import numpy as np

from nmrqpt.arrays import Array

_PAULI = {
    "I": np.array([[1, 0], [0, 1]], dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]], dtype=complex),
}


def pauli(name: str) -> Array:
    """The product of Pauli matrices that `name` spells, first spin first; not normalised."""
    if not name or set(name) - set(_PAULI):
        raise ValueError(f"{name!r} is not a Pauli name: use one letter of IXYZ for each spin")
    return np.array(reduce(np.kron, (_PAULI[letter] for letter in name)))


def pauli_names(spins: int) -> list[str]:
    """II, IX, IY, IZ, XI, ...: the order of `hermitian_basis`."""
    return ["".join(letters) for letters in product("IXYZ", repeat=spins)]


def coherence_mask(spins: int, spin: int) -> Array:
    """(d²,) the in-phase and antiphase coherences of one spin, whose mean rate is its 1/T2."""
    names = pauli_names(spins)
    return np.array([n[spin] in "XY" and n.count("X") + n.count("Y") == 1 for n in names])


def spin_count(dimension: int) -> int | None:
    """log₂ d, or None when the system is not made of spins ½."""
    spins = dimension.bit_length() - 1
    return spins if dimension == 1 << spins else None


def basis_names(dimension: int) -> list[str]:
    """Names for `hermitian_basis`: Pauli names, or I, X0_1, Y0_1, ..., Z1, ... for Gell-Mann."""
    if spins := spin_count(dimension):
        return pauli_names(spins)
    pairs = [f"{axis}{i}_{j}" for i, j in combinations(range(dimension), 2) for axis in "XY"]
    return ["I", *pairs, *(f"Z{k}" for k in range(1, dimension))]


@cache
def gell_mann(dimension: int) -> Array:
    """(d², d, d): the identity, an x and a y operator for each pair i < j, then diagonal ones."""
    basis = np.zeros((dimension**2, dimension, dimension), dtype=complex)
    basis[0] = np.eye(dimension)
    for pair, (i, j) in enumerate(combinations(range(dimension), 2)):
        basis[1 + 2 * pair, [i, j], [j, i]] = 1
        basis[2 + 2 * pair, [i, j], [j, i]] = -1j, 1j
    for k in range(1, dimension):
        basis[k - dimension, range(k + 1), range(k + 1)] = [1] * k + [-k]
    return _normalised(basis)


@cache
def hermitian_basis(dimension: int) -> Array:
    """(d², d, d): Pauli products when d is a power of two, else Gell-Mann matrices."""
    if spins := spin_count(dimension):
        return _normalised(np.array([pauli(name) for name in pauli_names(spins)]))
    return gell_mann(dimension)


def _normalised(basis: Array) -> Array:
    basis = basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True)
    basis.flags.writeable = False  # cached, so shared between callers
    return np.asarray(basis)


def coefficients(operators: Array, basis: Array | None = None) -> Array:
    """Tr(Bₐ A) for a stack of operators: (..., d, d) → (..., d²), complex."""
    basis = hermitian_basis(operators.shape[-1]) if basis is None else basis
    flat = operators.reshape(*operators.shape[:-2], len(basis))
    return np.asarray(flat @ basis.reshape(len(basis), -1).conj().T)


def magnetic_numbers(dimension: int) -> Array:
    """Total m of each level: Σ Iz for spins ½, else that of a single spin (d − 1)/2."""
    if spins := spin_count(dimension):
        return np.array([spins / 2 - level.bit_count() for level in range(dimension)])
    return (dimension - 1) / 2 - np.arange(dimension)


def transition_basis(spins: int) -> tuple[list[str], Array, list[int]]:
    """The paper's basis of definite coherence order: names, operators (d², d, d), block sizes.

    The blocks are those of the Redfield kite: identity, populations, then zero-, single-,
    double-quantum coherences and so on.
    """
    entries: list[tuple[tuple[int, int, str], str, Array]] = []
    for word in map("".join, product("IZ+-", repeat=spins)):
        ladder = word.replace("I", "").replace("Z", "")
        if ladder.startswith("-"):
            continue  # the adjoint of a word that starts with +
        factors = [
            _PAULI[c] if c in "IZ" else _PAULI["X"] + (1j if c == "+" else -1j) * _PAULI["Y"]
            for c in word
        ]
        operator = np.asarray(reduce(np.kron, factors))
        block = 1 + abs(2 * ladder.count("+") - len(ladder)) + 1 if ladder else int("Z" in word)
        key = (block, spins - word.count("I"), word.translate(str.maketrans("+-ZI", "0123")))
        for part in (operator + operator.conj().T, 1j * (operator.conj().T - operator)):
            if np.any(part):
                name, sign = _spelled(part, spins)
                entries.append((key, name, sign * part))
    entries.sort(key=lambda entry: entry[0])
    sizes = np.bincount([key[0] for key, _, _ in entries])
    operators = _normalised(np.array([operator for _, _, operator in entries]))
    return [name for _, name, _ in entries], operators, [int(size) for size in sizes if size]


def _spelled(operator: Array, spins: int) -> tuple[str, float]:
    """A name such as XY−YX, and the sign that makes its first term positive."""
    weights = coefficients(operator).real
    present = np.flatnonzero(np.abs(weights) > 1e-9)
    sign = float(np.sign(weights[present[0]]))
    names = pauli_names(spins)
    return "".join("+−"[int(sign * weights[k] < 0)] + names[k] for k in present)[1:], sign


def kite_mask(block_sizes: list[int]) -> Array:
    """True inside the diagonal blocks of a matrix in the transition basis."""
    block = np.repeat(np.arange(len(block_sizes)), block_sizes)
    return np.asarray(block[:, None] == block)
