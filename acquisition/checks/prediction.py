"""A check's rows, replayed under the fitted generator and the calibrated pulses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acquisition.generator.errors import secular_in_the_lab
from acquisition.generator.fit import Relaxation
from acquisition.generator.spectrometer import b1_spread, setting, smooth_ensemble
from acquisition.physics.ensemble import Ensemble
from acquisition.physics.row import Row
from acquisition.physics.schedule import Evolutions, Schedule, real_detector
from acquisition.physics.space import Space
from acquisition.physics.spread import resolved_rad, smooth_b1
from nmrqpt.arrays import Array
from nmrqpt.superoperators import precession

# Values of B1 for a prediction. Its error bar needs only the mean one.
_B1_NODES = 11
# The rms RF inhomogeneity of a poor probe.
_WIDEST_B1 = 0.2


@dataclass(frozen=True, eq=False)
class Prediction:
    """detection: (L, d²), from a state to a check's complex line coordinates.

    saturated: the rows start without polarisation. What is read from a curve does not depend on its
    size, so any other start is taken for equilibrium.
    pulse_sigmas: by so many σ of their calibration, the pulses are taken as worse than was fitted.
    """

    relaxation: Relaxation
    detection: Array
    saturated: bool
    pulse_sigmas: float = 0.0

    @cached_property
    def rates(self) -> Array:
        """The real form of R, as far as it acts at high field."""
        return secular_in_the_lab(self.relaxation.fit.matrix, self.relaxation.system)

    @cached_property
    def ensemble(self) -> Ensemble:
        """The fitted pulses on a smooth distribution of B1."""
        relaxation, sigmas = self.relaxation, self.pulse_sigmas
        fitted = smooth_ensemble(relaxation, _B1_NODES)
        if not sigmas:
            return fitted
        channels = dict(fitted.channels)
        for nucleus, channel in fitted.channels.items():
            flip, error = setting(relaxation, "flip", nucleus), channel.flip_scale - 1
            size = max(abs(error) + sigmas * (flip.sigma if flip else 0), 0)
            channels[nucleus] = replace(channel, flip_scale=1 + np.copysign(size, error))
        spread = b1_spread(relaxation, relaxation.system.nuclei[0])
        rms = max(spread.value + sigmas * spread.sigma, 0)
        offsets, weights = smooth_b1(min(rms, _WIDEST_B1) ** 2, 0.0, _B1_NODES)
        return replace(
            fitted,
            b1_offsets=offsets,
            weights=weights[:, None],
            channels=channels,
            resolved_rad=resolved_rad(offsets),
        )

    def signals(self, rows: Sequence[Row]) -> Array:
        """(rows, L)."""
        return _complex(self._schedule(rows).signals(self._evolutions(self.ensemble), self._start))

    def slopes(self, rows: Sequence[Row], directions: Array) -> Array:
        """(p, rows, L), along changes (p, d², d²) of G."""
        centre = replace(self.ensemble, b1_offsets=np.zeros(1), weights=np.ones((1, 1)))
        slopes = self._schedule(rows).slopes(self._evolutions(centre, directions), self._start)
        return np.moveaxis(_complex(slopes.by_generator), 2, 0)

    def unresolved(self, rows: Sequence[Row]) -> Array:
        """(rows,) the rms over the tube and the lines of what is taken as dephased by B1."""
        exact, schedule = replace(self.ensemble, resolved_rad=np.inf), self._schedule(rows)
        kept, whole = (
            schedule.by_b1(self._evolutions(e), self._start) for e in (self.ensemble, exact)
        )
        return np.asarray(np.sqrt(np.mean((whole - kept) ** 2 @ (1 / exact.weights[:, 0]), axis=1)))

    @property
    def _start(self) -> Array:
        rest = Space.of(self.relaxation.apparatus.system).equilibrium[:, None]
        return np.eye(len(rest))[:, :1] if self.saturated else rest

    def _evolutions(self, ensemble: Ensemble, directions: Array | None = None) -> Evolutions:
        apparatus, fit = self.relaxation.apparatus, self.relaxation.fit
        generator = apparatus.with_groups(precession(fit.hamiltonian) + self.rates, fit.nuisance)
        directions = None if directions is None else apparatus.neighbours.padded(directions)
        return Evolutions(apparatus.system, generator, ensemble, directions)

    def _schedule(self, rows: Sequence[Row]) -> Schedule:
        model = self.relaxation.model
        detectors = {
            rows[0].nucleus: real_detector(model.widened(self.detection), len(self.detection))
        }
        return Schedule.of(model.apparatus.system, rows, [0] * len(rows), detectors, model.brief_s)


def _complex(parts: Array) -> Array:
    real, imaginary = np.split(parts, 2, axis=1)
    return np.asarray(real + 1j * imaginary)
