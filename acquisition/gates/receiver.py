"""What the receiver does to the line amplitudes: a = g · exp(2πi f t) · (1 + E) · (the spins').

g is the gain and phase of an FID, and t the time offset of its nucleus. E holds each line's own
small error, and what relaxation mixes into it from its neighbours.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from acquisition.gates.fids import Fids
from nmrqpt.arrays import Array

# For the logarithm of a gain, and for a phase in radians, that the reference has roughly given.
_FREE_SIGMA = 1.0
# The dead time is rarely above 100 µs, and the filter's delay is known to a twentieth of a point.
_DEAD_TIME_S, _FILTER_POINTS = 1e-4, 0.05
# Entries of R between two lines are at most about this share of their decay rate.
_MIXING_SHARE = 0.3
# Each costs two parameters, so only the closest neighbours are fitted.
_MOST_MIXED = 24
# The kinds of parameter whose σ is learnt from the data, and what it is if they do not show it.
# `gain`, `phase` and `drift` belong to one series; the gain counts as steady unless seen to move.
LEARNT = {"gain": 1e-4, "phase": 0.01, "drift": 0.003, "line": 0.002, "mixing": 0.5}


@dataclass(frozen=True, eq=False)
class Receiver:
    """gains: (C,) complex, the first guess of g.

    The parameters are: for each nucleus, the changes of log |g| and of its phase; those of each
    series; each nucleus's t; and the entries of E. All have the prior mean zero.
    """

    fids: Fids
    gains: Array

    @cached_property
    def prior(self) -> tuple[Array, Array]:
        """For each parameter its σ; and its kind, which is empty unless it is in `LEARNT`."""
        headers = [signals.channel.header for signals in self.fids.measurement.signals.values()]
        times_s = [_DEAD_TIME_S + _FILTER_POINTS / header.sweep_hz for header in headers]
        kinds = [*self.exponents[1], *[""] * len(headers), *self._mixers[1]]
        sigmas = np.array([LEARNT.get(kind, _FREE_SIGMA) for kind in kinds])
        sigmas[self.times] = times_s
        return sigmas, np.array(kinds)

    @property
    def times(self) -> slice:
        """Where the t are among the parameters."""
        return slice(count := len(self.exponents[1]), count + len(self.gains))

    def gain(self, point: Array, states: slice) -> Array:
        """(S, C, R) g for some of the states."""
        exponents = self.exponents[0][states] @ point[: self.times.start]
        return np.asarray(self.gains[:, None] * np.exp(exponents))

    def matrices(self, point: Array, states: slice) -> Array:
        """(S, C, R, L, L) from the spins' amplitudes to the measured ones."""
        mixing = np.eye(self.fids.lines) + np.tensordot(
            point[self.times.stop :], self._mixers[0], 1
        )
        return np.asarray(self._factors(point, states)[..., None] * mixing[:, None])

    def slopes(self, point: Array, states: slice, own: Array) -> Array:
        """(S, C, R, L, parameters) of the measured amplitudes, if the spins' are `own`."""
        measured = self.matrices(point, states) @ own[..., None]
        by_time = 2j * np.pi * self._frequencies_hz[:, :, None] * np.eye(len(self.gains))[:, None]
        mixed = np.einsum("pclm,scrm->scrlp", self._mixers[0], own, optimize=True)
        return np.concatenate(
            [
                measured * self.exponents[0][states][..., None, :],
                measured * by_time[:, None],
                self._factors(point, states)[..., None] * mixed,
            ],
            axis=-1,
        )

    def _factors(self, point: Array, states: slice) -> Array:
        """(S, C, R, L) g exp(2πi f t)."""
        turns = np.exp(2j * np.pi * self._frequencies_hz * point[self.times, None])
        return np.asarray(self.gain(point, states)[..., None] * turns[:, None])

    @cached_property
    def _frequencies_hz(self) -> Array:
        """(C, L)."""
        shapes = [signals.spectra.fit.shape for signals in self.fids.measurement.signals.values()]
        lines = self.fids.lines
        return np.array([np.pad(s.frequencies_hz[: s.own], (0, lines - s.own)) for s in shapes])

    @cached_property
    def exponents(self) -> tuple[Array, list[str]]:
        """(S, C, R, parameters) the change of log g with each parameter, and their kinds."""
        progress = self.fids.progress
        nuclei = [np.broadcast_to(row[:, None], progress.shape) for row in np.eye(len(self.gains))]
        terms = [("", unit * own) for own in nuclei for unit in (1, 1j)]
        for states in self.fids.series.values():
            for nucleus in nuclei:
                own = np.zeros(progress.shape)
                own[states] = nucleus[states]
                terms += [("gain", own), ("phase", 1j * own), ("drift", 1j * own * progress)]
        return np.stack([term for _, term in terms], axis=-1), [kind for kind, _ in terms]

    @cached_property
    def _mixers(self) -> tuple[Array, list[str]]:
        """(parameters, C, L, L) the change of E with each parameter, and their kinds.

        Relaxation mixes two lines by about its rate over their distance.
        """
        own, mixed = [], []
        for c, signals in enumerate(self.fids.measurement.signals.values()):
            shape, lines_hz = signals.spectra.fit.shape, self._frequencies_hz[c]
            own += [(1.0, c, a, a) for a in range(shape.own)]
            for a, b in permutations(range(shape.own), 2):
                ratio = shape.width_hz / max(2 * abs(lines_hz[a] - lines_hz[b]), 3 * shape.width_hz)
                mixed.append((_MIXING_SHARE * ratio, c, a, b))
        entries = own + sorted(mixed, reverse=True)[:_MOST_MIXED]
        mixers = np.zeros((len(entries), 2, len(self.gains), *[self.fids.lines] * 2), dtype=complex)
        for index, (size, c, a, b) in enumerate(entries):
            mixers[index, :, c, a, b] = size, 1j * size
        kinds = ["line" if a == b else "mixing" for _, _, a, b in entries for _ in range(2)]
        return mixers.reshape(-1, *mixers.shape[2:]), kinds
