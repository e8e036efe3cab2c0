"""Orthonormal Hermitian operator bases. The first element is always I/√d."""

from collections.abc import Mapping
from functools import cache, reduce
from itertools import combinations, product

import numpy as np

from nmrqpt.arrays import Array

# Four spins take a gigabyte to fit; five would take 64 times as much.
LARGEST_DIMENSION = 16
# A term below this share of the largest holds a quarter of a per cent of the operator's rate.
_SMALLEST_TERM = 0.05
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


def named_operator(name: str, dimension: int) -> Array:
    """The (d, d) operator of one of `basis_names`, with Tr A² = d as for a Pauli product.

    Raises ValueError for any other name.

    >>> named_operator("Z1", 3).diagonal().real.round(3)
    array([ 1.225, -1.225,  0.   ])
    """
    names = basis_names(dimension)
    if name not in names:
        raise ValueError(
            f"{name[:40]!r} names no operator for d = {dimension}: use {names[1]}, {names[2]}, ... "
            f"{names[-1]}, or give a matrix"
        )
    if spin_count(dimension):
        return pauli(name)
    return np.asarray(np.sqrt(dimension) * gell_mann(dimension)[names.index(name)])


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
                name, sign = _transition_name(part, spins)
                entries.append((key, name, sign * part))
    entries.sort(key=lambda entry: entry[0])
    sizes = np.bincount([key[0] for key, _, _ in entries])
    operators = _normalised(np.array([operator for _, _, operator in entries]))
    return [name for _, name, _ in entries], operators, [int(size) for size in sizes if size]


def spell_operator(
    terms: Mapping[str, complex], most: int = 6, floor: float = 0.0, decimals: int | None = None
) -> str:
    """An operator as text, from its coefficient on each named basis operator.

    Terms stand largest first, and in the given order where they round to the same size. Those
    beyond the first `most` become "+ …". Those under 5 % of the largest, or under `floor`, are left
    out. Coefficients have `decimals` places, by default enough for three digits of the largest,
    and one that rounds to 1 is not written.

    >>> spell_operator({"XY": -0.017j, "ZI": 0.245, "IZ": 0.001})
    '0.245 ZI − 0.017i XY'
    >>> spell_operator({"XX": 1, "YY": 1.01, "ZZ": -2}, decimals=1)
    '−2.0 ZZ + XX + YY'
    """
    parts = [
        (value, unit, name)
        for name, term in terms.items()
        for unit, value in (("", complex(term).real), ("i", complex(term).imag))
        if value
    ]
    if not parts:
        return "0"
    largest = max(abs(value) for value, _, _ in parts)
    smallest = min(max(_SMALLEST_TERM * largest, floor), largest)
    places = max(2 - int(f"{largest:e}".partition("e")[2]), 0) if decimals is None else decimals
    parts = [part for part in parts if abs(part[0]) >= smallest]
    parts.sort(key=lambda part: -round(abs(part[0]), places))
    words = []
    for value, unit, name in parts[:most]:
        size = "" if round(abs(value), places) == 1 else f"{abs(value):.{places}f}"
        words += ["−" if value < 0 else "+", f"{size}{unit} {name}".strip()]
    if len(parts) > most:
        words += ["+", "…"]
    return words[0].strip("+") + " ".join(words[1:])


def _transition_name(operator: Array, spins: int) -> tuple[str, float]:
    """A name such as XY−YX, and the sign that makes its first term positive."""
    weights = coefficients(operator).real
    first = weights[np.abs(weights) > 1e-9][0]  # all that are present have the same size
    terms = dict(zip(pauli_names(spins), weights / first, strict=True))
    return spell_operator(terms, most=len(terms)).replace(" ", ""), float(np.sign(first))


def kite_mask(block_sizes: list[int]) -> Array:
    """True inside the diagonal blocks of a matrix in the transition basis."""
    block = np.repeat(np.arange(len(block_sizes)), block_sizes)
    return np.asarray(block[:, None] == block)
