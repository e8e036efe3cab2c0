"""What all scans of a plan share: the saturation, the recovery and the FID."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from acquisition.physics.sequence import Delay, Steps
from acquisition.physics.spins import SpinSystem
from acquisition.plan.request import NEIGHBOUR_REACH_HZ, Carriers, Request, rounded
from acquisition.plan.runs import Purpose, Run
from nmrqpt.arrays import Array

# What ordinary shims add to the width of a proton's line.
_SHIMS_HZ = 0.3
# The digital filter is flat, and its transient short, within this share of the sweep.
_FLAT_SHARE = 0.7
# Points at the start of an FID that the filter's delay and transient take.
_LOST_POINTS = 160
# However narrow the lines, the wander of the field spoils what comes later.
_LONGEST_FID_S = 4.0
# Hundreds of longer FIDs would not fit into memory. A wide sweep is cut to so many complex points,
# or to one T2*, which holds 86 % of the signal's energy.
_MOST_POINTS = 32_768
# A short FID needs a wide sweep, or the filter's transient would take much of it: so many points
# in T2, within these limits.
_POINTS_IN_T2, _SWEEPS_HZ = 2000, (1000, 20_000)


@dataclass(frozen=True, eq=False)
class Scan:
    """Saturation, recovery, a row's own steps, and the FID.

    sweeps_hz: for each nucleus. recovery_s: D1. scans: NS.
    """

    request: Request
    saturation: Steps
    sweeps_hz: Mapping[str, float]
    recovery_s: float
    scans: int = 1

    def row(self, *parts: Steps, recovery_s: float | None = None) -> Steps:
        """A whole row: the saturation, D1 or another recovery, and the parts in turn."""
        recovery = Delay(self.recovery_s if recovery_s is None else recovery_s)
        return sum(parts, (*self.saturation, recovery))

    def run(
        self,
        purpose: Purpose,
        title: str,
        observed: str,
        rows: Iterable[Steps],
        carriers_ppm: Carriers | None = None,
        **options: Any,
    ) -> Run:
        """An EXPNO, as yet without its number, of whole rows. `options` are those of `Run`."""
        request = self.request
        options = {"scans": self.scans, "d1_s": self.recovery_s} | options
        return Run(
            expno=0,
            purpose=purpose,
            title=title,
            observed=observed,
            nuclei=request.nuclei,
            carriers_ppm=dict(carriers_ppm or request.centres_ppm),
            p90_us={nucleus: request.mean(request.p90_us, nucleus) for nucleus in request.channels},
            sweep_hz=self.sweeps_hz[observed],
            td=self._tds[observed],
            rows=tuple(rows),
            decoupled=request.decoupled,
            **options,
        )

    def hurried(self, share: float) -> "Scan":
        """The same with a shorter recovery, unless the request has set it."""
        if self.request.recycle_s is not None:
            return self
        return replace(self, recovery_s=rounded(share * self.recovery_s, 2))

    @cached_property
    def _tds(self) -> dict[str, int]:
        tds = {}
        for nucleus, sweep_hz in self.sweeps_hz.items():
            most = max(
                _MOST_POINTS, sweep_hz * min(line_decay_s(self.request, nucleus), _LONGEST_FID_S)
            )
            points = min(sweep_hz * fid_s(self.request, nucleus) + _LOST_POINTS, most)
            tds[nucleus] = 256 * math.ceil(points / 128)
        return tds


def line_decay_s(request: Request, nucleus: str) -> float:
    """T2* of a nucleus's lines with ordinary shims."""
    shims_hz = _SHIMS_HZ * request.mhz_of(nucleus) / request.mhz_of("1H")
    return 1 / (1 / request.mean(request.t2_s, nucleus) + math.pi * shims_hz)


def detector(request: Request, system: SpinSystem, nucleus: str) -> Array:
    """(2 lines, d²): from a state to real, then imaginary, signals of equal and independent noise.

    Lorentzian lines overlap by 1/(1 − iπ δν T2*), so lines that are not resolved count for less.
    """
    lines = system.lines(nucleus)
    gaps_hz = lines.frequencies_hz - lines.frequencies_hz[:, None]
    overlap = 1 / (1 - 1j * np.pi * gaps_hz * line_decay_s(request, nucleus))
    values, vectors = np.linalg.eigh(overlap)
    signals = vectors * np.sqrt(values.clip(0)) @ vectors.conj().T @ lines.detection
    return np.vstack([signals.real, signals.imag])


def fid_s(request: Request, nucleus: str) -> float:
    """The acquisition time: three T2*, so that lines twice as narrow lose little."""
    return min(3 * line_decay_s(request, nucleus), _LONGEST_FID_S)


def sweeps_hz(request: Request, settings: Iterable[Carriers]) -> dict[str, float]:
    """For each nucleus, one sweep that holds its lines and neighbours at all of these carriers."""
    reach_hz = dict.fromkeys(request.channels, 0.0)
    for carriers_ppm in settings:
        system, first = request.system(carriers_ppm), request.nuclei[0]
        for hz in request.neighbours_hz(carriers_ppm):
            reach_hz[first] = max(reach_hz[first], abs(hz) + NEIGHBOUR_REACH_HZ)
        for spin, nucleus in enumerate(request.nuclei):
            multiplet_hz = sum(abs(j) for pair, j in request.pairs.items() if spin in pair) / 2
            reach_hz[nucleus] = max(reach_hz[nucleus], abs(system.values_hz[spin]) + multiplet_hz)
    sweeps = {}
    for nucleus, hz in reach_hz.items():
        for_decay_hz = np.clip(_POINTS_IN_T2 / request.mean(request.t2_s, nucleus), *_SWEEPS_HZ)
        sweeps[nucleus] = rounded(max(for_decay_hz, 2 * hz / _FLAT_SHARE), 2)
    return sweeps


def best_recovery_s(request: Request) -> float:
    """The D1 with the most signal² per time: Σ γ² (1 − exp(−D1/T1))² over the length of a scan."""
    if request.recycle_s is not None:
        return request.recycle_s
    t1_s = np.array(request.t1_s)
    rest_s = np.mean(request.t2_s) + fid_s(request, request.channels[0])
    recoveries_s = np.geomspace(t1_s.min() / 2, 5 * t1_s.max(), 60)
    signals = request.system().relative_gammas * np.expm1(-recoveries_s[:, None] / t1_s)
    merits = np.square(signals).sum(axis=1) / (recoveries_s + rest_s)
    return rounded(recoveries_s[merits.argmax()], 2)
