"""What the calibration rows measure, and the same in words."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from acquisition.common.rounding import with_error
from acquisition.dataset.survey import Dataset
from acquisition.generator.fit import Relaxation
from acquisition.lines.band import settled_point
from acquisition.lines.measure import read_fids
from acquisition.lines.peaks import find_peaks
from acquisition.physics.spins import spin_pauli
from acquisition.results.build import build_summary
from acquisition.results.model import Calibration, Summary
from acquisition.trial.receiver import signal_to_noise
from nmrqpt import Estimate
from nmrqpt.bases import pauli_names

_LINES_LISTED = 12


@dataclass(frozen=True, eq=False)
class Measured:
    """summary: the joint fit's. snr: by nucleus, as `nmrqpt plan --snr` takes it.

    t1_s: by spin, if it is known to better than half. It is 1/Σⱼ R[Zₖ, Zⱼ] over the spins j of the
        same nucleus, as in an ordinary recovery. So few rows cannot tell the terms apart.
    """

    summary: Summary
    t1_s: dict[str, Estimate]
    snr: dict[str, float]

    @classmethod
    def of(cls, joint: Relaxation) -> Self:
        """From the fit of the calibration rows."""
        system, snr = joint.system, {}
        rates = {name: _recovery_rate(joint, k) for k, name in enumerate(system.names)}
        t1_s = {name: r.reciprocal() for name, r in rates.items() if r.value > 2 * r.sigma}
        for nucleus, signals in joint.measurement.signals.items():
            own = [system.names[k] for k in system.spins_of(nucleus)]
            times_s = [t1_s[name].value for name in own if name in t1_s]
            snr[nucleus] = signal_to_noise(signals, float(np.mean(times_s)) if times_s else None)
        return cls(build_summary(joint, 1.0, [], []), t1_s, snr)

    def rough_t1_s(self, planned_s: Sequence[float]) -> tuple[float, ...]:
        """Each spin's T1, and the planned one where it was not measured."""
        spins = zip(self.summary.t1_s, planned_s, strict=True)
        return tuple(self.t1_s[name].value if name in self.t1_s else t for name, t in spins)

    def facts(self) -> Iterator[tuple[str, str]]:
        """Labelled lines."""
        found = self.summary

        def each(text: Callable[[Calibration], str]) -> str:
            return _by_name({nucleus: text(c) for nucleus, c in found.calibration.items()})

        def shape(c: Calibration) -> str:
            return f"{c.line_width_hz:.2g} Hz wide, {'' if c.lorentzian else 'not '}Lorentzian"

        yield "Flip angle", each(lambda c: _scaled(c.flip_scale, 90, "°"))
        yield "RF inhomogeneity", each(lambda c: _scaled(c.b1_spread, 100, " % rms"))
        yield "Low-power field", each(lambda c: _scaled(c.low_power_scale, 100, " % of nominal"))
        yield "Line shape", each(shape)
        yield "Signal-to-noise", _by_name({n: f"{ratio:.0f}" for n, ratio in self.snr.items()})
        yield "Clipping", "none found"
        yield "Shifts", _by_name({n: f"{e.value:.4f} ppm" for n, e in found.shifts_ppm.items()})
        yield "J", _by_name({n: f"{e.value:.2f} Hz" for n, e in found.couplings_hz.items()})
        times = {name: with_error(t.value, t.sigma, "s") for name, t in self.t1_s.items()}
        yield "Rough T1", _by_name({name: times.get(name, "not measured") for name in found.t1_s})


def tallest_lines(dataset: Dataset) -> tuple[str, str]:
    """A labelled line with the peaks of each whole sweep, which owes nothing to the protocol."""
    texts = {}
    for nucleus, channel in dataset.channels.items():
        header, edge_hz = channel.header, channel.header.sweep_hz / 2
        fids = read_fids(dataset, channel.rows[0].expno)[0][:, settled_point(header) :]
        peaks = find_peaks(fids, header.sweep_hz, [(-edge_hz, edge_hz)])
        tallest = np.sort(np.argsort(-peaks.heights)[:_LINES_LISTED])[::-1]
        lines = [
            f"{header.ppm(peaks.frequencies_hz[k]):.3f} "
            f"({100 * peaks.heights[k] / peaks.heights.max():.0f} %)"
            for k in tallest
        ]
        sweep = f"{header.ppm(edge_hz):.2f} to {header.ppm(-edge_hz):.2f} ppm"
        texts[nucleus] = f"{', '.join(lines) or 'none'} in the sweep from {sweep}"
    return "Tallest lines", _by_name(texts)


def _recovery_rate(joint: Relaxation, spin: int) -> Estimate:
    system = joint.system
    names = pauli_names(len(system))
    places = [names.index(spin_pauli(len(system), "Z", k)) for k in range(len(system))]
    weights = np.zeros((len(names), len(names)))
    weights[places[spin], [places[k] for k in system.spins_of(system.nuclei[spin])]] = 1
    return joint.fit.weighted_rate(weights)


def _scaled(estimate: Estimate | None, factor: float, unit: str) -> str:
    """To whole units: so few rows know the line shapes too poorly for a smaller error to hold."""
    if estimate is None:
        return "not measured"
    value, sigma = factor * estimate.value, factor * estimate.sigma
    return f"{value:.0f} ± {sigma:.0f}{unit}" if sigma > 1 else f"{value:.0f}{unit}"


def _by_name(texts: dict[str, str]) -> str:
    if len(texts) == 1:
        return next(iter(texts.values()))
    return "; ".join(f"{name} {text}" for name, text in texts.items())
