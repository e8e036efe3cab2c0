"""The refocusing pulse as it really is: a little off, and not the same all over the sample."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Pulse
from acquisition.tomography.calibrate import Tomography
from nmrqpt.arrays import Array
from nmrqpt.model.propagator import Propagator
from nmrqpt.superoperators import from_real, to_real, vec

# The 180° pulse need not share the readouts' error exactly.
_FLIP_SIGMA = 0.01
_STEP = 0.01
_LONGEST_PULSE_S = 1e-3


@dataclass(frozen=True, eq=False)
class Echo:
    """Real forms (n, n) of the ideal pulse and of the calibrated one.

    strays: (c, n, n) the coherence pathways that an imperfect pulse leaves unrefocused, each at
    its likely size. An inhomogeneous field dephases them by amounts that only the data can tell.
    losses: (c, n, n) one σ of the pulse's loss to the spread of B1, the same at every delay.
    """

    ideal: Array
    pulse: Array
    strays: Array
    losses: Array

    @classmethod
    def calibrated(cls, tomography: Tomography, length_s: float) -> Self:
        """From the flip angle and the spread of B1 that the readouts showed."""
        dynamics = replace(tomography.instrument.dynamics(tomography.settings), relaxation=None)
        system = dynamics.system
        numbers = sum(
            system.relative_gammas[system.spins_of(n)[0]] * system.magnetic_numbers(n)
            for n in system.channels
        )
        orders = np.round(vec(np.subtract.outer(numbers, numbers)), 6)
        ideal = Dynamics(system).propagator([Pulse(180)])
        pulse = dynamics.propagator([Pulse(180, length_s=length_s)])
        strays, losses = [], []
        for nucleus, flip in dynamics.flip_scales.items():
            low, high = (
                Dynamics(system, flip_scales={nucleus: 1 + step}).propagator([Pulse(180)])
                for step in (-_STEP, _STEP)
            )
            slope, bend = (high - low) / (2 * _STEP), (high + low - 2 * ideal) / (2 * _STEP**2)
            spread = max(float(tomography.settings[nucleus, "b1"][0]), 0)
            pulse = pulse + spread * bend
            square = (flip - 1) ** 2 + _FLIP_SIGMA**2
            strays += _pathways(slope * square**0.5 + bend * (square + spread), orders)
            losses.append(bend * (square + spread + tomography.setting_sigmas[nucleus, "b1"][0]))
        errors = (np.array(parts)[:, 1:, 1:] for parts in (strays, losses))
        return cls(ideal[1:, 1:], pulse[1:, 1:], *errors)

    def errors(
        self, propagator: Propagator, times_s: Array, inputs: Array, equilibrium: Array
    ) -> Array:
        """(C, M, K, n): what each stray pathway adds at each delay alone, and each loss at all."""
        half = propagator.at(times_s / 2)[:, 1:, 1:].swapaxes(1, 2)
        before = (inputs - equilibrium) @ half + equilibrium
        added = before @ self.strays[:, None].swapaxes(2, 3) @ half
        alone = added[:, None] * np.eye(len(times_s))[None, :, :, None, None]
        lost = before @ self.losses[:, None].swapaxes(2, 3) @ half
        return np.concatenate([alone.reshape(-1, *added.shape[1:]), lost])


def likely_echoes(tomography: Tomography) -> list[Echo]:
    """An instantaneous pulse and, for one nucleus, one as long as P2.

    Offsets tilt a pulse of finite length. Whether the program used P2, or a composite pulse that
    does not tilt, only the states can tell.
    """
    first, *others = tomography.instrument.measurement.signals.values()
    acqus = first.channel.series[0].acqus
    length_s = (acqus.number("P", 0, 2) or 2 * acqus.number("P", 0, 1)) * 1e-6
    finite = not others and 0 < length_s < _LONGEST_PULSE_S
    return [Echo.calibrated(tomography, seconds) for seconds in (0, length_s)[: 1 + finite]]


def _pathways(error: Array, orders: Array) -> list[Array]:
    """Both quadratures of each part p → p′ of a real form for which p + p′ is not zero."""
    complex_form = from_real(error)
    after, before = np.nonzero(np.abs(complex_form) > 1e-6)
    parts = []
    for p, q in sorted(set(zip(orders[before], orders[after], strict=True))):
        if p + q > 1e-9:  # the mirror image comes with the real part
            part = 2 * complex_form * np.outer(orders == q, orders == p)
            parts += [to_real(part), to_real(1j * part)]
    return parts
