"""Errors of state preparation and measurement (SPAM), as parameters of a fit.

An outcome has the probability e · P(t) · ρ, for an effect e and a prepared state ρ in
`hermitian_basis`. Each qubit is prepared along ±X, ±Y or ±Z and read along X, Y or Z. A model is
made of any of three parts:

| part      | what it allows |
|-----------|----------------|
| flips     | Each qubit starts in the opposite state, and reads 0 as 1 or 1 as 0, at random |
| axes      | Each state and readout axis of each qubit is off in its own way, as by a bad pulse |
| crosstalk | The flips of different qubits are correlated, or depend on each other's state |

If d is no power of two, `flips` is a loss of contrast, and `axes` any two trace-preserving maps.

No data fix all of these: e T⁻¹, T P T⁻¹ and T ρ predict the same for any T. This is the gauge of
gate set tomography (Nielsen et al., Quantum 5, 557 (2021)). Every parameter therefore has a normal
prior, which picks the gauge with the smallest errors and gives the others their error bar.
"""

from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
from scipy.linalg import hadamard

from nmrqpt.arrays import Array, combine
from nmrqpt.bases import pauli_names, spin_count

# Prior standard deviations, each about the error of a poor device. Data that see a parameter
# overrule its prior, so these matter only along the gauge.
_FLIP_SIGMA = 0.1
_AXIS_SIGMA = 0.05  # of a Bloch vector's component: a pulse that is 3° off
_CROSSTALK_SIGMA = 0.02
# Rounds off min(a, b) where a and b are within half a per cent, so that it has a derivative.
_CORNER = 0.005
# Beyond these sizes `axes` and `crosstalk` cost more than the generator itself.
_MOST_QUBITS, _MOST_LEVELS = 3, 5
# Im f(x + ih)/h is f′(x) to rounding error for any tiny h (Squire and Trapp, SIAM Rev. 40, 110).
_COMPLEX_STEP = 1e-30
STATES = ("X+", "X-", "Y+", "Y-", "Z+", "Z-")
# Those six as rows (1, x, y, z).
_BLOCH = np.hstack([np.ones((6, 1)), np.kron(np.eye(3), [[1], [-1]])])


@dataclass(frozen=True)
class SpamModel:
    """The errors that are fitted for d levels. Parameters are in prior σ, and zero means ideal.

    Every method but `evenness` takes one vector of parameters (q,), or a stack of them (..., q).
    """

    dimension: int
    parts: tuple[str, ...] = ()

    @cached_property
    def qubits(self) -> int:
        """The number of qubits, or 0 if d is no power of two."""
        return spin_count(self.dimension) or 0

    @property
    def size(self) -> int:
        """q, the number of parameters."""
        return sum(self._size_of(part) for part in self.parts)

    @property
    def extensions(self) -> tuple[str, ...]:
        """The parts beyond `flips` that this model lacks and could afford."""
        if self.qubits > _MOST_QUBITS or (not self.qubits and self.dimension > _MOST_LEVELS):
            return ()
        possible = ("axes", "crosstalk") if self.qubits > 1 else ("axes",)
        return tuple(part for part in possible if part not in self.parts)

    def extended(self, *parts: str) -> "SpamModel":
        """This model with more parts, whose parameters come last."""
        return SpamModel(self.dimension, tuple(dict.fromkeys(self.parts + parts)))

    def place_of(self, part: str) -> slice:
        """Where one part's parameters stand."""
        start = sum(self._size_of(other) for other in self.parts[: self.parts.index(part)])
        return slice(start, start + self._size_of(part))

    @property
    def visible_flips(self) -> Array:
        """The places of the parameters of `flips` that are no gauge."""
        places = np.arange(self.size)[self.place_of("flips")]
        return places.reshape(max(self.qubits, 1), -1)[:, :-1].ravel()

    def effects_and_states(self, parameters: Array) -> tuple[Array, Array]:
        """For n qubits, the effects (..., 3ⁿ, 2ⁿ, d²) and the prepared states (..., d², 6ⁿ).

        Bases run over X, Y, Z and states over X+, X−, Y+, Y−, Z+, Z−, the first qubit slowest.
        """
        qubits, stack = self.qubits, parameters.shape[:-1]
        readouts, states = self._local(parameters)
        effects = _kronecker(_BLOCH @ readouts / np.sqrt(2))[..., _by_basis(qubits), :]
        effects = effects.reshape(*stack, 3**qubits, 2**qubits, -1)
        states = _kronecker(states.swapaxes(-1, -2) / np.sqrt(2))
        if "crosstalk" in self.parts:
            values = _CROSSTALK_SIGMA * parameters[..., self.place_of("crosstalk")]
            parities, supports = _crosstalk_directions(qubits)
            confusion = np.tensordot(values[..., : len(parities)], parities, 1)
            effects = effects + confusion[..., None, :, :] @ effects
            states = states * (1 + values[..., len(parities) :] @ supports)[..., None]
        return effects, states

    def maps(self, parameters: Array) -> tuple[Array, Array]:
        """M and S (..., d², d²), such that tomography which ignores the errors finds M P(t) S."""
        if not self.qubits:
            return self._qudit_maps(parameters)
        readouts, states = self._local(parameters)
        after = _kronecker(readouts)
        before = _kronecker(states.swapaxes(-1, -2) @ (_BLOCH / [6, 2, 2, 2]))
        if "crosstalk" in self.parts:
            values = _CROSSTALK_SIGMA * parameters[..., self.place_of("crosstalk")]
            confusions, supports = (
                _confusion_maps(self.qubits),
                _crosstalk_directions(self.qubits)[1],
            )
            after += combine(values[..., : len(confusions)], confusions) @ after
            before *= (1 + values[..., len(confusions) :] @ supports)[..., None]
        return after, before

    def error_rates(self, parameters: Array) -> Array:
        """Probabilities (..., qubits, 4), each a mean over the three axes.

        They are those of a wrong state, of reading 0 as 1, of reading 1 as 0, and of a wrong
        outcome at zero delay from either cause. If d is no power of two there is one row.
        """
        if self.qubits:
            readouts, states = self._local(parameters)
            polarisation = np.sum(states[..., 1:] * _BLOCH[:, 1:], axis=(-1, -2)) / 6
            contrast = np.trace(readouts[..., 1:, 1:], axis1=-1, axis2=-2) / 3
            bias = readouts[..., 1:, 0].mean(axis=-1)
        else:
            contrast, polarisation = (
                np.diagonal(each, axis1=-1, axis2=-2)[..., None, 1:].mean(axis=-1)
                for each in self._qudit_maps(parameters)
            )
            bias = np.zeros_like(contrast)
        losses = 1 - np.stack(
            [polarisation, contrast + bias, contrast - bias, polarisation * contrast], axis=-1
        )
        return np.asarray(losses * (1 - 1 / (2 if self.qubits else self.dimension)))

    def evenness(self, parameters: Array) -> float:
        """The contrast of a qubit's worst axis over that of its best, for the least even qubit.

        An axis's contrast is the length of its readout times that of its two states' difference.
        """
        if not self.qubits:
            return 1.0
        readouts, states = self._local(parameters)
        contrasts = np.linalg.norm(readouts[:, 1:, 1:], axis=2)
        contrasts *= np.linalg.norm(states[:, ::2] - states[:, 1::2], axis=2)
        return float(np.min(contrasts.min(axis=1) / contrasts.max(axis=1)))

    def _size_of(self, part: str) -> int:
        if part == "flips":
            return 3 * self.qubits or 2
        if part == "axes":
            return (12 + 18) * self.qubits or 2 * self.dimension**2 * (self.dimension**2 - 1)
        return sum(map(len, _crosstalk_directions(self.qubits)))

    def _values(self, parameters: Array, part: str) -> Array:
        """One part's parameters with a row for each qubit; zeros if the model lacks it."""
        if part in self.parts:
            values = parameters[..., self.place_of(part)]
        else:
            values = np.zeros((*parameters.shape[:-1], self._size_of(part)))
        return values.reshape(*values.shape[:-1], max(self.qubits, 1), -1)

    def _local(self, parameters: Array) -> tuple[Array, Array]:
        """Each qubit's readout (..., n, 4, 4) on (1, x, y, z), and its states (..., n, 6, 4).

        The data see a = P(1 | prepared 0) and b = P(0 | prepared 1) at zero delay. A wrong state
        adds to both, so its probability lies between 0 and min(a, b). Where in that range is the
        gauge, and the third parameter.
        """
        flips = self._values(parameters, "flips")
        a, b = _FLIP_SIGMA * flips[..., 0], _FLIP_SIGMA * flips[..., 1]
        smaller = (a + b + _CORNER - np.sqrt((a - b) ** 2 + _CORNER**2)) / 2
        polarisation = 1 - 2 * _share(flips[..., 2]) * smaller
        axes = _AXIS_SIGMA * self._values(parameters, "axes")
        readouts = np.zeros((*a.shape, 4, 4), dtype=parameters.dtype)
        readouts[..., 0, 0] = 1
        readouts[..., 1:, 0] = (b - a)[..., None]
        readouts[..., 1:, 1:] = ((1 - a - b) / polarisation)[..., None, None] * np.eye(3)
        readouts[..., 1:, :] += axes[..., :12].reshape(*a.shape, 3, 4)
        states = np.ones((*a.shape, 6, 4), dtype=parameters.dtype)
        states[..., 1:] = polarisation[..., None, None] * _BLOCH[:, 1:]
        states[..., 1:] += axes[..., 12:].reshape(*a.shape, 6, 3)
        return readouts, states

    def _qudit_maps(self, parameters: Array) -> tuple[Array, Array]:
        size, flips = self.dimension**2, self._values(parameters, "flips")[..., 0, :]
        loss = _FLIP_SIGMA * flips[..., 0] / (1 - 1 / self.dimension)
        polarisation = 1 - _share(flips[..., 1]) * loss
        factors = np.stack([(1 - loss) / polarisation, polarisation], axis=-1)
        maps = (factors[..., None, None] * np.eye(size)).astype(parameters.dtype)
        maps[..., 0, 0] = 1
        if "axes" in self.parts:
            axes = self._values(parameters, "axes")
            maps[..., 1:, :] += _AXIS_SIGMA * axes.reshape(*factors.shape, size - 1, size)
        return maps[..., 0, :, :], maps[..., 1, :, :]


def probes(parameters: Array) -> Array:
    """(q,) → (q, q): complex arguments at which `slopes` reads off a function's derivatives."""
    return np.asarray(parameters + 1j * _COMPLEX_STEP * np.eye(len(parameters)))


def slopes(values: Array) -> Array:
    """∂f/∂parameter (q, ...), from f at `probes`."""
    return np.asarray(values.imag / _COMPLEX_STEP)


def _share(parameter: Array) -> Array:
    """A standard normal variable, given the mean and variance of a flat one between 0 and 1."""
    return np.asarray(0.5 + parameter / np.sqrt(12))


def _kronecker(factors: Array) -> Array:
    """The Kronecker product along axis −3: (..., n, r, c) → (..., rⁿ, cⁿ)."""

    def product(left: Array, right: Array) -> Array:
        outer = left[..., :, None, :, None] * right[..., None, :, None, :]
        return np.asarray(outer.reshape(*left.shape[:-2], left.shape[-2] * right.shape[-2], -1))

    return reduce(product, list(np.moveaxis(factors, -3, 0)))


@cache
def _by_basis(qubits: int) -> Array:
    """The order that turns (basis 1, outcome 1, basis 2, ...) into (bases, outcomes)."""
    axes = [*range(0, 2 * qubits, 2), *range(1, 2 * qubits, 2)]
    return np.arange(6**qubits).reshape([3, 2] * qubits).transpose(axes).ravel()


@cache
def _confusion_maps(qubits: int) -> Array:
    """F⁺ K F (k, d², d²): each change K of the confusion matrix, as linear inversion with the
    ideal effects F sees it."""
    effects = SpamModel(2**qubits).effects_and_states(np.zeros(0))[0]
    confused = _crosstalk_directions(qubits)[0][:, None] @ effects
    inverse = np.linalg.pinv(effects.reshape(6**qubits, -1))
    return np.asarray(inverse @ confused.reshape(len(confused), 6**qubits, -1))


@cache
def _crosstalk_directions(qubits: int) -> tuple[Array, Array]:
    """Changes (k, 2ⁿ, 2ⁿ) of the confusion matrix, and (l, d²) of the prepared Pauli terms.

    The first add the parity of one set of qubits to that of another. The second scale all terms
    that act on the same two or more qubits. Sets are bit masks; what `flips` does is left out.
    """
    signs = hadamard(2**qubits)
    parities = [
        np.outer(signs[read], signs[true]) / 2**qubits
        for read in range(1, 2**qubits)
        for true in range(2**qubits)
        if (read | true).bit_count() > 1
    ]
    acts_on = [int("".join("0" if c == "I" else "1" for c in n), 2) for n in pauli_names(qubits)]
    supports = [np.equal(acts_on, mask) for mask in range(2**qubits) if mask.bit_count() > 1]
    return np.array(parities), np.array(supports, dtype=float)
