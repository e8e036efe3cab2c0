"""The groups' amplitudes, predicted from their rates and the spectrometer.

Group g shows, in row r of series s,

    Aᵍ exp(hₛ + 2πi fᵍ τₛ + dᵍₛ + jᵣ) (mᵍᵣ + βᵍₛ ∂m/∂spread + εᵍₛ uᵣ),

with m from the forward model. Each group has its own complex gain A, so no integral need be whole.
Each series has a gain h and a first-order phase τ, from which each group departs by d; j is the
scatter from row to row. Groups differ by β in what the pulses do to them, and take up ε of the
curve u of a selected group. All are complex but τ and β, and all have Gaussian priors.

Without selective pulses a group recovers at one rate R1. With them it has its own rate
ρ = R1 exp(κ), and cross-relaxes with the selected groups as in Solomon's equations:

    dzᵍ/dt = −ρᵍ (zᵍ − 1) − Σₐ nₐ σᵍₐ (zₐ − 1),    for nₐ spins in group a.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from acquisition.groups.forward import PULSE_PRIORS, Forward, Prediction, Pulses
from acquisition.groups.measure import GroupSignals
from acquisition.groups.series import Series
from acquisition.physics.sequence import flattened
from nmrqpt.arrays import Array

# Priors on logarithms. A rate that the rows measure is free within a factor of twenty. Otherwise T1
# is that of a small molecule: 2 s, within a factor of three.
_FREE_RATE, _USUAL_R1_PER_S, _USUAL_RATE = 3.0, 0.5, 1.1
# Dipolar neighbours put ρ up to a third below R1. A selected group's own curve measures it.
_UNSEEN_NEIGHBOURS, _SEEN_NEIGHBOURS = 0.25, 1.5
# Far above any σ of a molecule whose multiplets are resolved.
_CROSS_PER_S = 10.0
# Between two experiments a multiplet's amplitude, at t = 0, moves by this share and this angle.
_DEPARTURE, _DEPARTURE_RAD = 0.015, 0.1
# Dead times and the evolution during pulses differ between programs by about this.
_DELAY_S = 30e-6
# In the spread of B1; it changes what a 180° pulse inverts by 1.5 %.
_OWN_SPREAD = 0.02
# What a selective pulse does to another group is known to half of itself, plus this share of the
# selected signal for what the phase cycle fails to subtract.
_LEAK = 5e-4
# What a selective pulse loses to T2 and to couplings, as a further R2 of all groups.
_LOSS_PER_S = 4.0
# Rates that are tried before the fit, in units of 1/(the longest row), and so many between.
_SCAN, _FINE_SCAN = np.geomspace(0.05, 200, 12), 200

# Parameters (G, r) and the derivatives (G, r) by them; either may need broadcasting.
Column = tuple[ArrayLike, ArrayLike]


@dataclass(eq=False)
class Unknowns:
    """The fit's parameters, each with the centre and σ of its prior, and a start."""

    centres: list[float] = field(default_factory=list)
    sigmas: list[float] = field(default_factory=list)
    starts: list[float] = field(default_factory=list)

    def add(self, centre: ArrayLike, sigma: ArrayLike, start: ArrayLike | None = None) -> Array:
        """More parameters. Returns their indices, in the shape that the arguments broadcast to."""
        arrays = np.broadcast_arrays(centre, sigma, centre if start is None else start)
        first = len(self.centres)
        for values, array in zip((self.centres, self.sigmas, self.starts), arrays, strict=True):
            values += array.ravel().tolist()
        return first + np.arange(arrays[0].size).reshape(arrays[0].shape)


@dataclass(frozen=True, eq=False)
class Curves:
    """The prediction for one series. All arrays are (G, r).

    gains: what turns a share of equilibrium into an amplitude, without the scatter of the rows.
    smooth: the prediction in shares of equilibrium, without that scatter.
    """

    amplitudes: Array
    gains: Array
    smooth: Array
    columns: list[Column]


@dataclass(frozen=True, eq=False)
class Tangent:
    """The forward model about the parameters x. By series: m, its columns, and ∂m/∂spread."""

    x: Array
    parts: list[tuple[Array, list[Column], Array]]


class Model:
    """The indices of the parameters, and the prediction from them.

    gain: (G, 2). log_r1, kappa: (G,). log_r2: by series, (G,). cross: (G, G), or −1 where a pair
    has no parameter. Those are the first `rates`. pulses: the fields of `Pulses`.
    scatter: by series, (r, 2).
    The forward model depends on the first `replayed`, and `first` is its tangent at the start.
    """

    def __init__(
        self,
        signals: GroupSignals,
        forward: Forward,
        series: list[Series],
        like: Array | None = None,
    ) -> None:
        """like: the parameters of another fit of these series, to start from."""
        self.signals, self.forward, self.series = signals, forward, series
        self.measured, self.sigmas = signals.table("amplitudes"), signals.table("sigmas")
        self.unknowns = unknowns = Unknowns()
        count = len(signals.names)
        r1, r2 = self._scanned()
        known = np.isfinite(r1)
        r1 = np.where(known, r1, _USUAL_R1_PER_S)
        self.log_r1 = unknowns.add(np.log(r1), np.where(known, _FREE_RATE, _USUAL_RATE))
        self.log_r2 = {k: unknowns.add(np.log(rates), _FREE_RATE) for k, rates in r2.items()}
        self.selected = np.zeros(count, dtype=bool)
        for one in series:
            self.selected[one.selected] = True
        self.kappa = unknowns.add(0, np.where(self.selected, _SEEN_NEIGHBOURS, _UNSEEN_NEIGHBOURS))
        self.cross = np.full((count, count), -1)
        pairs = np.nonzero(np.triu(self.selected | self.selected[:, None], 1))
        self.cross[pairs] = self.cross[pairs[::-1]] = unknowns.add(0 * pairs[0], _CROSS_PER_S)
        self.rates = len(unknowns.centres)
        self.pulses = unknowns.add(*np.transpose(PULSE_PRIORS))
        self.starts = {
            k: unknowns.add(np.ones(count), 1.0)
            for k, one in enumerate(series)
            if forward.rows[one.rows[0]].start == "unknown"
        }
        self.losses = {
            k: unknowns.add(0, _LOSS_PER_S) for k, one in enumerate(series) if one.role == "NOE"
        }
        self.replayed = len(unknowns.centres)
        if like is not None:
            unknowns.starts[:] = like[: self.replayed]
        self.first = self.tangent(np.array(unknowns.starts))
        self._add_receiver()

    def _scanned(self) -> tuple[Array, dict[int, Array]]:
        """The best of a wide scan of R1 (G,), NaN if unmeasured; and by series that of R2.

        χ² has distant valleys, and from the best point of the scan the fit stays in the deepest.
        """
        fading = self.signals.table("decay_per_s")
        r1, least = np.full(len(fading), np.nan), np.full(len(fading), np.inf)
        r2 = {}
        for k, one in enumerate(self.series):
            if one.role not in ("T1", "T2"):
                continue
            # One replay holds all trial rates, each in a stand-in for the middle group.
            trials = _SCAN / max(np.ptp(one.times_s), 1e-6)
            others = np.median(fading) if one.role == "T1" else _USUAL_R1_PER_S
            both = np.sort([trials, np.full(len(trials), others)], axis=0)
            both[int(one.role == "T2")] = trials
            stand_ins = self.forward.like(one.followed, len(trials))
            curves = stand_ins.independent(one.rows, both[0], both[1], Pulses()).signals
            rates = np.geomspace(trials[0], trials[-1], _FINE_SCAN)
            curves = CubicSpline(np.log(trials), curves)(np.log(rates))
            data = self.measured[:, one.rows]
            misses = 1 - np.abs(data @ curves.conj().T) ** 2 / np.outer(
                _energy(data), _energy(curves)
            )
            if one.role == "T2":
                r2[k] = np.minimum(
                    rates[(misses + (rates > fading[:, None])).argmin(axis=1)], fading
                )
            else:
                better = one.followed & (misses.min(axis=1) < least)
                r1[better], least[better] = (
                    rates[misses.argmin(axis=1)][better],
                    misses.min(axis=1)[better],
                )
        return r1, r2

    def _add_receiver(self) -> None:
        """The gains, started from the ratios of the data to the first prediction."""
        unknowns, count = self.unknowns, len(self.measured)
        curves = [prediction for prediction, _, _ in self.first.parts]
        data = [self.measured[:, one.rows] for one in self.series]
        ratios = np.array(list(map(_ratio, data, curves)))
        weights = np.array([one.followed for one in self.series]) * list(map(_energy, curves))
        weights[[one.role == "NOE" for one in self.series]] *= 0.1
        home = int(np.argmax(np.sqrt(weights).sum(axis=1)))
        gains, factors = ratios[home] * (weights[home] > 0), np.ones(len(ratios), dtype=complex)
        for _ in range(2):
            # Each group has one vote, however tall it is.
            votes = weights * (gains != 0) * np.minimum(np.abs(gains / self.sigmas[:, 0]), 100) ** 2
            turns = np.sum(votes * ratios / np.where(gains == 0, 1, gains), axis=1)
            factors = np.where(turns == 0, 1, turns / np.maximum(votes.sum(axis=1), 1e-300))
            gains = (weights * ratios / factors[:, None]).sum(axis=0) / (weights.sum(axis=0) + 1e-3)
        sizes = np.abs(self.measured).max(axis=1) + self.sigmas.max(axis=1)
        parts = np.column_stack([gains.real, gains.imag])
        self.gain = unknowns.add(0, 1e3 * sizes[:, None], parts)
        self.receivers, self.departures, self.own_spreads, self.scatter = [], [], [], []
        self.leaks: dict[int, tuple[Array, Array]] = {}
        for k, one in enumerate(self.series):
            start = [*np.log([factors[k]]).view(float), 0]
            sigmas = [1e-6, 1e-6, 1e-12] if k == home else [3, 3, _DELAY_S]
            self.receivers.append(unknowns.add(start, sigmas))
            # Decoupling adds an NOE of its own size to each group.
            steps = flattened(self.forward.rows[one.rows[0]].steps)
            decoupled = one.role != "NOE" and any(getattr(s, "decoupled", ()) for s in steps)
            departure = [1.0 if decoupled else _DEPARTURE, _DEPARTURE_RAD]
            self.departures.append(unknowns.add(np.zeros((count, 2)), departure))
            self.own_spreads.append(unknowns.add(np.zeros(count), _OWN_SPREAD))
            self.scatter.append(unknowns.add(np.zeros((len(one.rows), 2)), 1.0))
            if one.role == "NOE":
                selected = curves[k][one.selected[0]]
                without_noe = np.zeros(self.replayed)
                without_noe[self.cross[self.cross >= 0]] = -self.first.x[
                    self.cross[self.cross >= 0]
                ]
                direct = _moved(*self.first.parts[k][:2], without_noe)
                sigma = _LEAK + np.abs(_ratio(direct, selected[None])) / 2
                sigma[one.selected] = 1e-6
                self.leaks[k] = unknowns.add(np.zeros((count, 2)), sigma[:, None]), selected

    def ceilings(self) -> Iterator[tuple[Array, Array]]:
        """The indices of each series' log R2, and the most that the FIDs' own decay allows them."""
        for indices in self.log_r2.values():
            yield indices, np.log(self.signals.table("decay_per_s"))

    def tangent(self, x: Array) -> Tangent:
        """Replay every row. This is what takes the time."""
        return Tangent(x[: self.replayed], [self._spins(k, x) for k in range(len(self.series))])

    def curves(self, x: Array, tangent: Tangent) -> list[Curves]:
        """For each series at the parameters x, with m taken along the tangent."""
        moved = x[: self.replayed] - tangent.x
        return [self._curves(k, x, moved, *part) for k, part in enumerate(tangent.parts)]

    def _curves(
        self, k: int, x: Array, moved: Array, smooth: Array, columns: list[Column], by_spread: Array
    ) -> Curves:
        smooth = _moved(smooth, columns, moved) + x[self.own_spreads[k], None] * by_spread
        columns = [*columns, (self.own_spreads[k][:, None], by_spread)]
        if k in self.leaks:
            indices, selected = self.leaks[k]
            smooth = smooth + _complex(x[indices])[:, None] * selected
            columns += [(indices[:, :1], selected), (indices[:, 1:], 1j * selected)]
        size, phase, delay = self.receivers[k]
        turning = 2j * np.pi * self.signals.offsets_hz[:, None]
        exponents = x[size] + 1j * x[phase] + turning * x[delay]
        receiving = np.exp(exponents + _complex(x[self.departures[k]])[:, None])
        gains = _complex(x[self.gain])[:, None] * receiving
        scatter = np.exp(_complex(x[self.scatter[k]]))
        amplitudes, unit = gains * scatter * smooth, receiving * scatter * smooth
        columns = [(index, gains * scatter * slope) for index, slope in columns]
        columns += [(self.gain[:, :1], unit), (self.gain[:, 1:], 1j * unit)]
        columns += [(delay, turning * amplitudes)]
        for real, imaginary in (
            (size, phase),
            self.departures[k].T[:, :, None],
            self.scatter[k].T,
        ):
            columns += [(real, amplitudes), (imaginary, 1j * amplitudes)]
        return Curves(amplitudes, gains, smooth, columns)

    def predicted(self, k: int, x: Array, forward: Forward, slopes: bool = False) -> Prediction:
        """The m of one series."""
        one, pulses, r1 = self.series[k], Pulses(*x[self.pulses]), np.exp(x[self.log_r1])
        r2 = np.exp(x[self.log_r2[k]]) if k in self.log_r2 else one.transverse_per_s
        starts = x[self.starts[k]] if k in self.starts else None
        if one.role != "NOE":
            return forward.independent(one.rows, r1, r2, pulses, starts, slopes)
        r2 = r2 + x[self.losses[k]]
        rho, cross = r1 * np.exp(x[self.kappa]), np.where(self.cross < 0, 0, x[self.cross])
        order = np.argsort(-_energy(self.measured[:, one.rows]), kind="stable")
        return forward.coupled(
            one.rows, rho, r2, cross, one.selected, order, pulses, starts, slopes
        )

    def _spins(self, k: int, x: Array) -> tuple[Array, list[Column], Array]:
        """The forward model's signals (G, r), their columns, and their slope by the spread."""
        one, found = self.series[k], self.predicted(k, x, self.forward, slopes=True)
        own, slopes = np.arange(len(self.log_r1))[:, None], np.moveaxis(found.by_rates, 2, 0)
        columns: list[Column] = list(
            zip(self.pulses, np.moveaxis(found.by_pulses, 2, 0), strict=True)
        )
        if one.role == "NOE":
            columns.append((self.losses[k], slopes[-1]))
            for whose, slope in zip([own, *one.selected], slopes, strict=False):
                by_log = slope * np.exp(x[self.log_r1[whose]] + x[self.kappa[whose]])
                columns += [(self.log_r1[whose], by_log), (self.kappa[whose], by_log)]
            for source, slope in zip(one.selected, slopes[1 + len(one.selected) : -1], strict=True):
                indices = self.cross[own, source]
                columns.append((np.maximum(indices, 0), slope * (indices >= 0)))
        else:
            logs = [self.log_r1, *([self.log_r2[k]] if k in self.log_r2 else [])]
            for indices, slope in zip(logs, slopes, strict=False):
                columns.append((indices[own], slope * np.exp(x[indices[own]])))
        if k in self.starts:
            columns.append((self.starts[k][own], found.by_start))
        return found.signals, columns, found.by_pulses[..., 1]


def _moved(signals: Array, columns: list[Column], changes: Array) -> Array:
    """The signals after these changes of the parameters, to first order."""
    return np.asarray(signals + sum(changes[np.asarray(index)] * slope for index, slope in columns))


def _complex(parts: Array) -> Array:
    return np.asarray(parts[..., 0] + 1j * parts[..., 1])


def _energy(values: Array) -> Array:
    return np.asarray(np.sum(np.abs(values) ** 2, axis=1) + 1e-300)


def _ratio(data: Array, curves: Array) -> Array:
    """(G,) the complex factor that takes each curve (G, r) nearest to its data."""
    return np.asarray(np.sum(data * curves.conj(), axis=1) / (_energy(curves) + 1e-12))
