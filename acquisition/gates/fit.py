"""All states and the calibration of their readouts, in one generalised least-squares fit.

    y = O · receiver(θ) · (⟨readout(θ)⟩ x + ∂readout/∂B1 · t) + noise

y and O are an FID's `Fids.coordinates` and `overlaps`, and x is its state. The part of the sample
that has more B1 was prepared differently too: t is the covariance of the state with B1. Each state
has its own x and t, which enter linearly and are eliminated, and all share θ.

The sizes of t and of the noise beyond the thermal are learnt by MacKay's rule (Neural Comput. 4,
415, 1992): a variance is the sum of its effects' squares, over the number that the data determine.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import chdtri

from acquisition.gates.fids import Fids
from acquisition.gates.readouts import Expansion, Readouts
from acquisition.gates.receiver import LEARNT, Receiver
from acquisition.tomography.completeness import BLIND_CONDITION
from acquisition.tomography.states import STATE_SIGMA
from nmrqpt import SIGNIFICANCE
from nmrqpt.arrays import Array, chunks

# The rms, if the data do not show it, of: an FID's relative size, its phase in radians, a line's
# scatter of no known cause over the state's size, and t over that size. The phase's is that of
# public data. Each counts as one observation more, which matters only where the FIDs are few.
_USUAL_SCATTER = np.array([0.002, 0.015, 0.0005, 0.002])
# Before the calibration, a tenth or so of the signal is unexplained.
_FIRST_SCATTER = np.array([0.01, 0.01, 0.03, 0.01])
# With a short recycle delay, one spin of the reference is this much more saturated than another.
_POLARISATION_SIGMA = 0.05
# A state that was meant to vanish still has the errors of one this large, beside equilibrium.
_LEAST_SIZE = 0.1
# Converged: a step of a third of a σ. The rounds go on while a kind of scatter changes by a
# twentieth, but one that the data hardly show may creep for ever, to no effect.
_SETTLED_CHI2, _SETTLED_SHARE, _MOST_ROUNDS = 0.1, 0.05, 40
# In prior σ. Further out, the linear expansion says little.
_LONGEST_STEP = 2.0
# The readouts are worked out again once they have changed by so much: its square is negligible.
_LINEAR_CHANGE, _MOST_EXPANSIONS = 0.01, 4
# A wrong phase sense multiplies χ² many times over, unless the data cannot show it at all.
_CLEARLY_WORSE = 1.5
# The states that settle the phase sense. More would only take longer.
_FIRST_STATES = slice(0, 18)


@dataclass(frozen=True, eq=False)
class Model:
    """The readouts' parameters come first in θ, then the receiver's.

    unsure: the nuclei whose phase sense matters, and could not be measured.
    """

    readouts: Readouts
    receiver: Receiver
    unsure: tuple[str, ...] = ()

    @property
    def fids(self) -> Fids:
        """The data."""
        return self.readouts.fids

    @property
    def split(self) -> int:
        """The number of the readouts' parameters."""
        return len(self.readouts.prior[0])

    @cached_property
    def blind(self) -> Array:
        """(S, n, n) projectors on the operators that each state's readouts would not show, however
        quiet the data."""
        overlaps = self.fids.overlaps
        sizes = np.linalg.norm(overlaps, axis=-2).max(axis=-1)[..., None, None]
        maps = _real(self.readouts.nominal[..., 1:])[self.readouts.places]
        designs = _stacked(overlaps / np.maximum(sizes, 1e-300) @ maps)
        values, vectors = np.linalg.eigh(designs.mT @ designs)
        vectors = vectors * (values <= values[:, -1:] / BLIND_CONDITION**2)[:, None]
        return np.asarray(vectors @ vectors.mT)

    @cached_property
    def state_priors(self) -> tuple[Array, Array]:
        """The means (S, d²), and roots (S, n, n) of the covariances.

        Pulses cannot make a state larger than equilibrium, which bounds what is not seen of it.
        """
        system, blind = self.readouts.system, self.blind
        size, unseen = len(blind[0]), np.trace(blind, axis1=1, axis2=2)[:, None, None]
        bound = np.linalg.norm(system.equilibrium[1:]) / np.sqrt(np.maximum(unseen, 1))
        roots = STATE_SIGMA * (np.eye(size) - blind) + bound * blind
        means = np.tile(np.eye(size + 1)[0], (len(blind), 1))
        means[0], roots[0] = system.equilibrium, 0
        others = np.delete(system.polarisations, system.nuclei.index(self.fids.nuclei[0]), axis=0)
        roots[0, :, : len(others)] = _POLARISATION_SIGMA * others[:, 1:].T
        return means, roots


@dataclass(frozen=True, eq=False)
class Solved:
    """The states for a given θ, each on its own.

    states: (S, d²). roots: (S, n, 2n) of their covariances. by_point: (S, n, P) how they follow θ.
    curvature (P, P), slope (P,): χ² ≈ constant + δᵀ curvature δ − 2 slope·δ for a change δ of θ.
    chi2, dof: (S,). squares, counts: (4,) the two sums of MacKay's rule for each kind of scatter.
    misses: (S, C, R) each FID's squared residual, less what thermal noise gives.
    """

    states: Array
    roots: Array
    by_point: Array
    curvature: Array
    slope: Array
    chi2: Array
    dof: Array
    squares: Array
    counts: Array
    misses: Array


@dataclass(frozen=True, eq=False)
class StateFit:
    """point, covariance: θ. scatter: the four rms values that `_USUAL_SCATTER` lists."""

    model: Model
    point: Array
    covariance: Array
    scatter: Array
    solved: Solved
    dof: float
    converged: bool

    @property
    def states(self) -> Array:
        """(S, n) on `hermitian_basis` without the identity."""
        return self.solved.states[:, 1:]

    def errors(self, draws: int, rng: np.random.Generator) -> Array:
        """(draws, S, n) possible errors of all states together, as the calibration ties them.

        A state whose own χ² is significantly too large has its errors widened to match.
        """
        solved, dof = self.solved, np.maximum(self.solved.dof, 1)
        widening = np.where(solved.chi2 > chdtri(dof, SIGNIFICANCE), solved.chi2 / dof, 1) ** 0.5
        scale = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        root = scale[:, None] * vectors * np.sqrt(np.abs(values))
        shared = solved.by_point @ (root @ rng.standard_normal((len(root), draws)))
        own = solved.roots @ rng.standard_normal((len(dof), solved.roots.shape[2], draws))
        return np.asarray((shared + widening[:, None, None] * own).transpose(2, 0, 1))


def fit_states(fids: Fids) -> StateFit:
    """Gauss–Newton steps for θ, each followed by a step of the noise's variances."""
    model = _first_guess(fids)
    readouts, split = model.readouts, model.split
    means = np.append(readouts.prior[0], np.zeros(len(model.receiver.prior[0])))
    sigmas = np.append(readouts.prior[1], model.receiver.prior[0])
    kinds = np.append([""] * split, model.receiver.prior[1])
    point, scatter, states = means, _FIRST_SCATTER, None
    expansion, expansions = readouts.expanded(point[:split]), 1
    for _ in range(_MOST_ROUNDS):
        solved = _solve_all(model, expansion, point, scatter, states)
        scale = np.outer(sigmas, sigmas)
        covariance = np.linalg.inv(solved.curvature * scale + np.eye(len(point))) * scale
        pull = solved.slope - (point - means) / sigmas**2
        step = covariance @ pull
        determined = 1 - np.diag(covariance) / sigmas**2
        dof = max(float(solved.dof.sum() - determined.sum()), 0)
        converged = bool(step @ pull < _SETTLED_CHI2)
        fit = StateFit(model, point, covariance, scatter, solved, dof, converged)

        point = point + step / max(np.abs(step / sigmas).max() / _LONGEST_STEP, 1)
        states = solved.states + np.insert(solved.by_point @ (point - fit.point), 0, 0, axis=1)
        # θ takes its share of the degrees of freedom from every kind of scatter alike.
        counts = solved.counts * dof / max(solved.dof.sum(), 1)
        scatter = np.sqrt((solved.squares + _USUAL_SCATTER**2) / (counts + 1))
        for kind, usual in LEARNT.items():
            own = kinds == kind
            squares = np.sum(point[own] ** 2) + usual**2
            sigmas[own] = np.sqrt(squares / (determined[own].sum() + 1))

        moved = np.abs(expansion.change(point[:split])).max() / np.abs(expansion.maps).max()
        if moved > _LINEAR_CHANGE and expansions < _MOST_EXPANSIONS:
            expansion, expansions = readouts.expanded(point[:split]), expansions + 1
        elif converged and np.allclose(scatter, fit.scatter, _SETTLED_SHARE, 0):
            break
    return fit


def _first_guess(fids: Fids) -> Model:
    """The phase senses that fit best with perfect pulses, and the gains that the reference gives.

    Where the data cannot tell, all nuclei are given one sense. If that is open too it is −1, as
    on the one real console whose data show it.
    """
    nuclei, trials = fids.measurement.system.channels, []
    for signs in sorted(product((-1, 1), repeat=len(nuclei)), key=lambda s: -abs(sum(s))):
        readouts = Readouts(fids, dict(zip(nuclei, signs, strict=True)))
        own = readouts.nominal[readouts.places[0]] @ readouts.system.equilibrium
        columns = _stacked(fids.overlaps[0] @ _real(np.stack([own, 1j * own], axis=-1)))
        gains = np.linalg.pinv(columns) @ _stacked(fids.coordinates[0][..., None])
        model = Model(readouts, Receiver(fids, gains[..., 0] @ [1, 1j]))
        maps = readouts.nominal
        flat = Expansion(
            np.zeros(model.split), maps, np.zeros((model.split, *maps.shape)), 0 * maps
        )
        point = np.zeros(model.split + len(model.receiver.prior[0]))
        # The gains differ between the trials, so the scatter is left out of the weights.
        solved = _solve(model, flat, point, 0 * _FIRST_SCATTER, None, _FIRST_STATES)
        trials.append((solved.chi2.sum(), model))
    least = min(chi2 for chi2, _ in trials)
    best, *rivals = (m for chi2, m in trials if chi2 <= _CLEARLY_WORSE * least + 1)
    ours, senses = best.readouts.nominal, best.readouts.senses
    unsure = [
        nucleus
        for nucleus in nuclei
        if any(rival.readouts.senses[nucleus] != senses[nucleus] for rival in rivals)
        and not np.allclose(Readouts(fids, {**senses, nucleus: -senses[nucleus]}).nominal, ours)
    ]
    return replace(best, unsure=tuple(unsure))


def _solve_all(
    model: Model, expansion: Expansion, point: Array, scatter: Array, previous: Array | None
) -> Solved:
    """`_solve`, for as many states at a time as memory allows."""
    coordinates = model.fids.coordinates
    parts = [
        vars(_solve(model, expansion, point, scatter, previous, some))
        for some in chunks(len(coordinates), coordinates[0].size * len(point))
    ]
    summed = ("curvature", "slope", "squares", "counts")
    lists = {name: [part[name] for part in parts] for name in parts[0]}
    return Solved(
        **{n: np.sum(v, axis=0) if n in summed else np.concatenate(v) for n, v in lists.items()}
    )


def _solve(
    model: Model,
    expansion: Expansion,
    point: Array,
    scatter: Array,
    previous: Array | None,
    some: slice,
) -> Solved:
    """previous: (S, d²) the last states, on which the scatter's size and direction depend."""
    fids, receiver, places = model.fids, model.receiver, model.readouts.places[some]
    rest, received = model.readouts.system.equilibrium, point[model.split :]
    means, priors = (part[some] for part in model.state_priors)
    overlaps, size = fids.overlaps[some], len(rest) - 1
    previous = np.tile(rest, (len(means), 1)) if previous is None else previous[some]
    least = _LEAST_SIZE * np.linalg.norm(rest[1:])
    sizes = np.maximum(np.linalg.norm(previous[:, 1:], axis=1), least).reshape(-1, 1, 1, 1, 1)
    maps = (expansion.maps + expansion.change(point[: model.split]))[places]
    matrices = receiver.matrices(received, some)
    designs = matrices @ maps  # (S, C, R, L, d²)

    signals = designs @ previous[:, None, None, :, None]
    line = np.abs(receiver.gains)[:, None, None, None] * sizes / len(rest) ** 0.25
    noise = _Noise(
        scatter[0] * overlaps @ _real(signals),
        scatter[1] * overlaps @ _real(1j * signals),
        scatter[2] * overlaps * line,
    )
    weighted = noise.whitening @ overlaps

    # Each state's x and t, in units of their priors: columns (S, N, 2n) for N numbers.
    tilts = matrices @ expansion.by_b1[places][..., 1:] * (scatter[3] * sizes / size**0.5)
    tilts[np.arange(len(fids.rows))[some] == 0] = 0  # equilibrium is the same everywhere
    columns = np.concatenate([designs[..., 1:] @ priors[:, None, None], tilts], axis=-1)
    columns = _stacked(weighted @ _real(columns))
    expected = overlaps @ _real(designs @ means[:, None, None, :, None])
    targets = _stacked(noise.whitening @ (fids.coordinates[some][..., None] - expected))
    roots = np.linalg.inv(np.linalg.cholesky(columns.mT @ columns + np.eye(2 * size))).mT
    axes = columns @ roots
    effects = roots @ (axes.mT @ targets)
    residuals = targets - columns @ effects
    states = means + np.insert((priors @ effects[:, :size])[..., 0], 0, 0, axis=1)

    # The slopes (S, N, P) by θ, how x and t follow, and what they leave.
    vectors = states[:, None, None, :, None]
    by_readouts = np.moveaxis(expansion.slopes, 0, 2)[places] @ vectors[:, :, :, None]
    by_receiver = receiver.slopes(received, some, (maps @ vectors)[..., 0])
    slopes = np.concatenate([matrices @ by_readouts[..., 0], by_receiver], axis=-1)
    slopes = _stacked(weighted @ _real(slopes))
    followed = roots @ (axes.mT @ slopes)
    left = np.concatenate([slopes - columns @ followed, followed], axis=1).reshape(-1, len(point))

    by_fid = residuals.reshape(*overlaps.shape[:-1], 1)
    squares, counts = noise.sums(by_fid, axes.reshape(*overlaps.shape[:-1], -1))
    determined, ranks = 1 - np.sum(roots**2, axis=2), overlaps.any(axis=-1).sum(axis=-1)
    return Solved(
        states=states,
        roots=priors @ roots[:, :size],
        by_point=-priors @ followed[:, :size],
        curvature=left.T @ left,
        slope=np.sum(slopes * residuals, axis=(0, 1)),
        chi2=np.sum(residuals**2, axis=(1, 2)) + np.sum(effects[:, size:] ** 2, axis=(1, 2)),
        dof=ranks.sum(axis=(1, 2)) - determined[:, :size].sum(axis=1),
        squares=scatter**2 * np.append(squares, np.sum(effects[:, size:] ** 2)),
        counts=np.append(counts, determined[:, size:].sum()),
        misses=np.sum((noise.root @ by_fid) ** 2, axis=(3, 4)) - ranks,
    )


class _Noise:
    """Each FID's covariance, 1 + Σ Z Zᵀ: thermal noise, and `kinds` of scatter Z (..., 2L, k)."""

    def __init__(self, *kinds: Array):
        self.kinds = kinds
        self.root = np.linalg.cholesky(np.eye(kinds[0].shape[-2]) + sum(z @ z.mT for z in kinds))
        self.whitening = np.linalg.inv(self.root)

    def sums(self, residuals: Array, axes: Array) -> tuple[list[float], list[float]]:
        """For each kind, the sum of its effects' squares, and how many the data determine.

        residuals (..., 2L, 1) are whitened, and axes · axesᵀ is what the states absorb of an FID.
        """
        left = np.eye(axes.shape[-2]) - axes @ axes.mT
        whitened = [self.whitening @ kind for kind in self.kinds]
        squares = [np.sum((kind.mT @ residuals) ** 2) for kind in whitened]
        return squares, [np.sum(kind * (left @ kind)) for kind in whitened]


def _real(columns: Array) -> Array:
    """(..., L, k) complex → (..., 2L, k): the real parts, then the imaginary ones."""
    return np.concatenate([columns.real, columns.imag], axis=-2)


def _stacked(columns: Array) -> Array:
    """(S, ..., k) → (S, N, k): all numbers of a state's FIDs, one below the other."""
    return columns.reshape(len(columns), -1, columns.shape[-1])
