"""The error modes of a finished fit.

They start from Laplace's approximation: the covariance is A⁻¹, with A = JᵀJ/s² + Λ the curvature
of χ²/2 and of the prior. Further modes stand for what the fit held fixed and the data do not rule
out. All are independent, so their variances add.
"""

import numpy as np
from scipy.special import chdtri

from nmrqpt.arrays import Array, chunks, combine, inverse_root
from nmrqpt.bases import hermitian_basis, pauli, pauli_names
from nmrqpt.data.process import ProcessData
from nmrqpt.fitting.gauss_newton import Expansion
from nmrqpt.fitting.selection import Stage, contains, is_routine
from nmrqpt.inference.estimate import ErrorModes, mean_rate
from nmrqpt.model.generator import Generator
from nmrqpt.model.propagator import Propagator
from nmrqpt.model.structures import QUBIT_STRUCTURES, relaxation_of
from nmrqpt.significance import SIGNIFICANCE


def error_modes(stage: Stage, variance: float, structure: str | None = None) -> ErrorModes:
    """The error modes of a fit, for weighted residuals of this variance.

    χ² is linearised in `structure`, by default the widest for which that is cheap. What the fitted
    structure sets to zero thereby gets the range that the data and positivity leave to it.
    """
    fitted = stage.minimum.generator
    data = stage.data if isinstance(stage.data, ProcessData) else None
    expansion = stage.expansion(structure or _widest_structure(fitted))
    generator = expansion.generator
    curvature, slope = expansion.system(variance)
    range_precision = expansion.range_precision()
    if data:  # the prior of the SPAM parameters matters along the gauge, which no data narrow
        spam = np.arange(generator.size - data.spam.size, generator.size)
        range_precision[spam, spam] += 1
    steps, share = _independent(curvature, range_precision)
    main = steps
    if data or generator.structure != fitted.structure:
        # Free of the structure, positivity and the prior, the fit would take one more Newton step,
        # A⁻¹Jᵀr. That step estimates the bias which they cause, and counts as one more mode.
        score = expansion.slope / variance if data else slope
        main, share = np.vstack([steps, steps @ score @ steps]), np.append(share, 0.0)
    parts = [modes_along(generator, main, share)]
    # These structures are assumptions on the noise, and leave no range to what they exclude.
    assumed = fitted.setting.axial is not None or generator.structure in QUBIT_STRUCTURES
    if not (assumed or _holds_all_symmetric(generator)):
        parts.append(_of_relaxation(generator, stage.prior.modes_outside(generator)))
    if data and not assumed and len(generator.frame) in (8, 16):
        parts.append(_local_noise(stage, expansion, steps))
    if data and fitted.family.symmetric:
        parts.append(_offsets(data, fitted, variance))
    if data:
        parts.append(_of_relaxation(generator, _unseen_decay(data, fitted.propagator, variance)))
        parts.append(_unseen_frequencies(data, fitted, variance))
    return ErrorModes.joined(parts)


def modes_along(generator: Generator, steps: Array, range_share: Array) -> ErrorModes:
    """The changes of R, H and the nuisance parameters for steps (K, size) of a generator."""
    own, size = generator.size - len(generator.nuisance), len(generator.to_lab)
    directions = generator.directions(coherent=False).reshape(own, -1)
    moved = np.asarray(directions.any(axis=0))  # a kite leaves most entries of R at zero
    directions[:, 0], moved[0] = 0, True  # R[I, I] is zero, and so can fill those entries
    relaxation = steps[:, :own] @ directions.compress(moved, axis=1)
    relaxation = relaxation.take(moved * (moved.cumsum() - 1), axis=1).reshape(-1, size, size)
    for part in chunks(len(steps), size**2):
        relaxation[part] = generator.to_lab @ relaxation[part] @ generator.to_lab.T
    hamiltonian = combine(steps[:, len(generator.rates) : own], generator.terms)
    return ErrorModes(relaxation, hamiltonian, range_share, steps[:, own:])


def _widest_structure(fitted: Generator) -> str:
    if fitted.structure == "idle":  # chosen because the data cannot fix a wider one
        return "idle"
    for candidate in ("symmetric", "kite") if fitted.family.symmetric else ("general",):
        wide = fitted.as_structure(candidate)
        if is_routine(wide) and contains(wide, fitted):
            return candidate
    return fitted.structure


def _holds_all_symmetric(generator: Generator) -> bool:
    """Whether a family has a parameter for every entry of a symmetric Kossakowski matrix."""
    size = len(generator.kossakowski)
    return len(generator.rates) >= size * (size + 1) // 2


def _of_relaxation(generator: Generator, changes: Array, share: Array | None = None) -> ErrorModes:
    """Modes (K, d², d²) that change R alone. Unless `share` says otherwise, they are all range."""
    count = len(changes)
    return ErrorModes(
        changes,
        np.zeros((count, *generator.frame.shape), dtype=complex),
        np.ones(count) if share is None else share,
        np.zeros((count, len(generator.nuisance))),
    )


def _independent(curvature: Array, range_precision: Array) -> tuple[Array, Array]:
    """Steps W (K, size) with WᵀW = A⁻¹, and the share of each that the prior Λ sets.

    They solve the generalised eigenproblem Λw = share · Aw, so both matrices are diagonal in them.
    """
    root = inverse_root(curvature)
    share, mixing = np.linalg.eigh(root @ range_precision @ root.T)
    return mixing.T @ root, np.clip(share, 0, 1)


def _local_noise(stage: Stage, expansion: Expansion, steps: Array) -> ErrorModes:
    """The error that the fit would make if the noise acted on one spin alone.

    It has two parts: the prior shrinks what lies inside the family, by A⁻¹Λ, and what lies
    outside is missed whole.
    """
    generator = expansion.generator
    to_lab = generator.to_lab[1:, 1:]
    local = to_lab.T @ stage.prior.local_modes(generator.family.symmetric) @ to_lab
    rates = generator.family.nearest(local)
    shrinkage = rates @ expansion.precision @ steps[:, : len(generator.rates)].T @ steps
    outside = relaxation_of(local - generator.family.kossakowski(rates))
    modes = modes_along(generator, shrinkage, np.ones(len(local)))
    modes.relaxation[...] += generator.to_lab @ outside @ generator.to_lab.T
    return modes


def _unseen_decay(data: ProcessData, propagator: Propagator, variance: float) -> Array:
    """One mode (1, d², d²) that doubles the rate of every eigenmode which was never seen.

    Such a rate is only a lower bound, and a range of its whole size marks it as not determined.
    """
    gone = data.vanished(propagator, variance)
    change = (propagator.right[:, gone] * propagator.eigenvalues[gone].real) @ propagator.left[gone]
    return np.asarray(change.real[None])


def _unseen_frequencies(data: ProcessData, fitted: Generator, variance: float) -> ErrorModes:
    """A mode as wide as an alias for each diagonal term D of H that was fitted to noise alone.

    Noise has a peak at some frequency, whose curvature would give a small error bar. So the fit is
    held against itself with every operator that D turns dephased at once. The two must differ by
    more χ² than a line's four parameters gain from noise, at the best of M frequencies.
    """
    dimension, later = len(fitted.frame), data.times > 0
    diagonals = np.eye(dimension)
    if qubits := data.spam.qubits:
        names = [name for name in pauli_names(qubits)[1:] if set(name) <= set("IZ")]
        diagonals = np.array([pauli(name).diagonal().real / 2 for name in names])
    (effects, states), predicted = data.operators(fitted.nuisance), data.predicted(fitted)
    generator = fitted.to_lab @ fitted.propagator.generator @ fitted.to_lab.T
    generator[0] = 0
    limit, unseen = variance * chdtri(4, SIGNIFICANCE / later.sum()), []
    for diagonal in diagonals:
        gaps = diagonal[:, None] - diagonal
        kept = ~np.any(hermitian_basis(dimension) * gaps, axis=(1, 2))
        maps = Propagator(generator[np.ix_(kept, kept)]).at(data.times)
        change = (predicted - effects[:, kept] @ maps @ states[kept]) * later[:, None, None]
        if np.vdot(change, data.weighted(change[None], slice(None), predicted)) < limit:
            unseen.append(np.diag(diagonal - diagonal.mean()) * np.pi / data.times[later].min())
    return ErrorModes(
        np.zeros((len(unseen), *generator.shape)),
        np.reshape(unseen, (-1, dimension, dimension)).astype(complex),
        np.ones(len(unseen)),
        np.zeros((len(unseen), len(fitted.nuisance))),
    )


def _offsets(data: ProcessData, fitted: Generator, variance: float) -> ErrorModes:
    """Modes of R's first column, which a symmetric fit takes as zero, and its Newton step."""
    fisher, score = data.offset_equations(fitted)
    limit = mean_rate(fitted.relaxation, data.times)  # about what positivity allows
    precision = np.eye(len(score)) / limit**2
    steps, share = _independent(fisher / variance + precision, precision)
    changes = np.zeros((len(steps) + 1, len(score) + 1, len(score) + 1))
    changes[:, 1:, 0] = np.vstack([steps, steps @ score @ steps / variance])
    return _of_relaxation(fitted, changes, np.append(share, 0.0))
