"""The state in which each scan of an EXPNO begins: where the last one ended.

An FID is recorded until its coherences have died away, so only populations are carried over.
"""

from dataclasses import dataclass

import numpy as np

from acquisition.physics.evolution import Evolution
from acquisition.physics.factors import Factor, PulseError
from acquisition.physics.replay import advanced
from acquisition.physics.row import Scans
from acquisition.physics.sequence import Gradient
from acquisition.physics.stretches import Stretch
from nmrqpt.arrays import Array

# A scan that keeps less than this share of its start, as after saturation, passes on no derivative.
_FORGOTTEN = 0.01
# One that keeps less than this needs no start at all. That is below the model's other errors. The
# coil's ends, which are saturated less, count e times less for so much of B1.
_SATURATED, _REACH = 2e-3, 0.15


@dataclass(frozen=True, eq=False)
class Recycled:
    """For S scans, in the m populations that `basis` (n, m) spans.

    starts: (S, J, m) where each begins. ends: for each, (J, I, m, n), the state at the start of
    its FID from each population.
    by_generator: (S, J, m, p). by_pulses: (S, J, m) each. by_polarisation: (S, J, m, members), of
    the state before the first scan. These three are empty without `Evolution.directions`.
    """

    basis: Array
    starts: Array
    ends: list[Array]
    by_generator: Array
    by_pulses: dict[PulseError, Array]
    by_polarisation: Array


def recycled(
    evolution: Evolution, scans: Scans, parts: list[tuple[Stretch, ...]], first: Array
) -> Recycled | None:
    """From the state `first` (n,) or (J, n) on; None if every scan begins by saturating the spins.

    parts: the stretches of each scan.
    """
    if (key := (scans, first.tobytes())) not in evolution.known:
        saturated = all(_saturates(evolution, own) for own in dict.fromkeys(parts))
        evolution.known[key] = None if saturated else _recycled(evolution, scans, parts, first)
    return known if isinstance(known := evolution.known[key], Recycled) else None


def _basis(evolution: Evolution) -> Array:
    """(n, m) the states that are carried over."""
    if not isinstance(basis := evolution.known.get("carried"), np.ndarray):
        space, whole = evolution.space, evolution.ensemble.lingering
        basis = np.eye(space.size) if whole else space.populations(evolution.system.hamiltonian)
        evolution.known["carried"] = basis
    return basis


def _saturates(evolution: Evolution, parts: tuple[Stretch, ...]) -> bool:
    """Whether gradients, pulses and the recycle delay after them leave nothing of the start."""
    first = parts[: next((k + 1 for k, part in enumerate(parts) if part.relaxes), 0)]
    if not any(isinstance(step, Gradient) for part in first for step in part.steps):
        return False
    left = np.abs(_ends(evolution, _basis(evolution), first)[:, :, 1:]).max(axis=(1, 2, 3))
    return bool(
        np.max(left * np.exp(evolution.ensemble.b1_offsets.clip(max=0) / _REACH)) < _SATURATED
    )


def _recycled(
    evolution: Evolution, scans: Scans, parts: list[tuple[Stretch, ...]], first: Array
) -> Recycled:
    space, weights = evolution.space, evolution.ensemble.weights
    basis = _basis(evolution)
    fids = {fid: evolution.merged(fid, True) for fid in {scan.fid for scan in scans.scans}}
    keys = [(own, fids[scan.fid]) for own, scan in zip(parts, scans.scans, strict=True)]
    ends = {own: _ends(evolution, basis, own) for own in dict.fromkeys(parts)}
    # B0 is averaged over at the end of each scan.
    means = {
        own: end[:, 0] if end.shape[1] == 1 else np.tensordot(weights.sum(axis=0), end, (0, 1))
        for own, end in ends.items()
    }
    maps = {(own, fid): basis.T @ fid.value @ means[own].mT for own, fid in dict.fromkeys(keys)}
    starts = [np.broadcast_to(first @ basis, (len(weights), basis.shape[1]))[..., None]]
    lots = np.random.default_rng(0)
    for key in keys[:-1]:
        starts.append(maps[key] @ starts[-1])
        if evolution.ensemble.lingering:
            angles_rad = lots.uniform(0, 2 * np.pi, (len(weights), len(space.channels)))
            starts[-1] = space.z_rotations(angles_rad) @ starts[-1]
    found = basis, np.array(starts)[..., 0], [ends[own] for own in parts]
    if evolution.directions is None:
        return Recycled(*found, np.empty(0), {}, np.empty(0))

    shares = np.abs(weights.sum(axis=1))
    kept = {own: np.sum(shares * np.abs(m[:, 1:]).max(axis=(1, 2))) for own, m in means.items()}
    by_generator = np.zeros((len(keys), *starts[0].shape[:2], len(evolution.directions)))
    by_polarisation = np.zeros((*by_generator.shape[:3], len(space.members)))
    by_polarisation[0] = basis.T @ space.polarisations.T
    by_pulses: dict[PulseError, Array] = {}
    slopes: dict[object, Factor] = {}
    for s, key in enumerate(keys[:-1]):
        if kept[parts[s + 1]] < _FORGOTTEN:
            continue
        if key not in slopes:
            whole = Factor(basis[None])
            for factor in (*map(evolution.of_stretch, key[0]), key[1], Factor(basis.T[None])):
                whole = whole.then(factor)
            slopes[key] = whole
        for carried in (by_generator, by_polarisation, *by_pulses.values()):
            carried[s + 1] = maps[key] @ carried[s]
        if own_slope := slopes[key].by_generator:
            by_generator[s + 1] += (own_slope.dense @ starts[s][:, None])[..., 0].mT
        for error, slope in slopes[key].by_pulses.items():
            by_pulses.setdefault(error, np.zeros((*by_generator.shape[:3], 1)))
            by_pulses[error][s + 1] += slope @ starts[s]
    by_pulses = {error: slope[..., 0] for error, slope in by_pulses.items()}
    return Recycled(*found, by_generator, by_pulses, by_polarisation)


def _ends(evolution: Evolution, basis: Array, parts: tuple[Stretch, ...]) -> Array:
    """(J, I, m, n), the populations after these stretches. Scans share how they begin."""
    known = evolution.known.setdefault("beginnings", {})
    state = basis.T[None, None]
    for stretch in parts:
        assert isinstance(known, dict)
        if stretch not in known:
            known[stretch] = advanced(evolution, state, stretch)[1], {}
        state, known = known[stretch]
    return state
