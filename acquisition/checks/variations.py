"""A few small changes of the fitted spins, from which any prediction gets its error bar."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from acquisition.generator.fit import Relaxation
from acquisition.generator.high_field import isotropic_change
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.spins import SpinSystem
from nmrqpt.arrays import Array
from nmrqpt.superoperators import axial_part

STEP = 0.01
# Two spins have 50 independent errors. More spins have too many, and get random mixtures of them.
_MOST_PROBES = 56


@dataclass(frozen=True, eq=False)
class Variations:
    """`dynamics` are STEP of the way from `centre` along each probe.

    ranged, noisy: (modes, probes), from the changes along the probes to those along the error
    modes of R's allowed range, and along those of noise.
    """

    centre: Dynamics
    dynamics: list[Dynamics]
    ranged: Array
    noisy: Array

    @classmethod
    def of(cls, relaxation: Relaxation) -> Self:
        """The errors of R, of the frequencies and of the flip angles."""
        modes, system = relaxation.fit.modes, relaxation.system
        # The truth may be as fitted or as a small molecule has it, so predict from halfway.
        halfway = isotropic_change(relaxation.fit, system) / 2
        matrix = relaxation.fit.matrix + halfway
        fitted = replace(relaxation.dynamics, relaxation=matrix)
        shifts_hz = relaxation.values_hz(modes.hamiltonian)
        mixtures, ranged, noisy = _probes(modes.relaxation, shifts_hz, modes.range_share, system)
        changes = STEP * _axial(np.tensordot(mixtures, modes.relaxation, 1), system)
        dynamics = [
            replace(
                fitted,
                system=system.with_values(system.values_hz + shift),
                relaxation=matrix + change,
            )
            for change, shift in zip(changes, STEP * mixtures @ shifts_hz, strict=True)
        ]
        dynamics.append(replace(fitted, relaxation=matrix + STEP * halfway))
        for nucleus, flip in fitted.flip_scales.items():
            sigma = relaxation.tomography.setting_sigmas[nucleus, "flip"][0]
            dynamics.append(
                replace(fitted, flip_scales={**fitted.flip_scales, nucleus: flip + STEP * sigma})
            )
        flips = np.eye(len(fitted.flip_scales))
        return cls(
            fitted, dynamics, block_diag(ranged, [1.0], 0 * flips), block_diag(noisy, [0.0], flips)
        )

    def sigmas(self, changes: Array) -> tuple[float, float]:
        """The range and noise parts of σ, from a quantity's changes (probes,) under `dynamics`."""
        ranged, noisy = (
            np.linalg.norm(part @ changes) / STEP for part in (self.ranged, self.noisy)
        )
        return float(ranged), float(noisy)


def _probes(
    modes: Array, shifts_hz: Array, range_share: Array, system: SpinSystem
) -> tuple[Array, Array, Array]:
    """Mixtures (probes, modes), and the `ranged` and `noisy` that go with them."""
    shares = np.sqrt([range_share, 1 - range_share])
    if len(system) <= 2:
        flat = np.hstack([_axial(modes, system).reshape(len(modes), -1), shifts_hz])
        left, sizes, _ = np.linalg.svd(flat, full_matrices=False)
        left = left[:, sizes > 1e-6 * sizes[0]]
        return left.T, shares[0][:, None] * left, shares[1][:, None] * left
    half = _MOST_PROBES // 2
    signs = np.random.default_rng(0).choice([-1, 1], (2, half, len(modes))) / np.sqrt(half)
    ranged, noisy = np.split(np.eye(2 * half), 2)
    return np.vstack(signs * shares[:, None]), ranged, noisy


def _axial(changes: Array, system: SpinSystem) -> Array:
    """The part of changes of R that keeps each nucleus's coherence order.

    The rest turns at the Larmor frequency in the laboratory, which no pulse train can follow.
    """
    numbers = np.array([system.magnetic_numbers(nucleus) for nucleus in system.channels])
    return axial_part(changes, numbers)
