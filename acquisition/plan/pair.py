"""The pair to plan for, with its shifts, J and signal-to-noise ratio, from a 1D spectrum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from acquisition.bruker.experiment import Experiment, read_experiment
from acquisition.common.archives import find_expno, opened
from acquisition.common.errors import InputError
from acquisition.lines.band import rough_noise, settled_point, windows_around
from acquisition.lines.peaks import Peaks, find_peaks
from acquisition.plan.doublet_shape import is_mirrored
from acquisition.plan.doublets import Candidate, at_closer_look, find_candidates, tallest_multiplet
from acquisition.plan.other_multiplets import other_multiplets
from acquisition.protocol import quantities
from nmrqpt.arrays import Array

# Typed shifts may be this far off: read from a plot or a table; rounded to a tenth of a ppm, which
# is as far as a minor pair may be; and rounded to a hundredth, which names a pair beyond doubt.
_ROUGH_PPM, _CLOSE_PPM, _EXACT_PPM = 0.1, 0.05, 0.006
_LARGEST_J_HZ = {"1H": 25.0}
_LARGEST_OTHER_J_HZ = 600.0
# A pair is an impurity or a satellite below these shares of the tallest multiplet and of the
# tallest line. A CH doublet beside an isopropyl group has 17 %, and beside a tert-butyl one 5 %.
_MINOR_OF_MULTIPLET, _MINOR_OF_LINE = 0.05, 0.02
_TALLER = 3.0  # a line this much taller than a pair is more likely what a rough shift means
_SHOWN = 12
# Among the hundreds of peaks that are hardly above the noise, some match by chance.
_LEAST_MINOR_SNR = 50.0
# The typical width is that of the tallest multiplets, of those so far above the noise that their
# decay can be timed. Widths of ordinary lines in one spectrum differ by about the last factor.
_MULTIPLETS_ASKED, _CLEAR, _BROADER = 7, 20.0, 1.5
# In lines wider than this share of J, the shapes of AA′XX′ differ from a pair's by under 1 %.
# But they must be wider than a meta coupling to hide one.
_HIDING_WIDTH, _META_HZ = 0.45, 2.0
# A line below this share of a doublet's may be part of its shape, as AA′XX′'s outer lines are.
_FAINT = 0.1
_TYPE_IT = "Give --shifts, --j and --mhz in place of --spectrum"


@dataclass(frozen=True, eq=False)
class Pair:
    """fields: what the spectrum tells the planner. summary, warnings: for the user."""

    fields: dict[str, Any]
    summary: str
    warnings: tuple[str, ...]
    experiment: Experiment
    lines_hz: Array

    def picture(self) -> bytes:
        """The spectrum with the chosen lines marked, as PNG."""
        from acquisition.plan.spectrum_picture import draw_spectrum

        return draw_spectrum(self.experiment, self.lines_hz, self.summary)


def choose_pair(folder: Path, rough_ppm: Sequence[float] | None) -> Pair:
    """The one clean pair among the main lines, or the pair at `rough_ppm`, in that order of spins.

    Raises InputError if there is none or several. It lists the candidates from the largest down,
    each as a `--shifts` option that this function accepts.
    """
    with opened(folder) as source:
        spectrum = _Spectrum(read_experiment(find_expno(source.folder)))
        chosen = _unprompted(spectrum) if rough_ppm is None else _near(spectrum, rough_ppm)
        header, shifts = spectrum.header, spectrum.shifts_ppm(chosen)
    if rough_ppm is not None and rough_ppm[0] < rough_ppm[1]:
        shifts = shifts[::-1]
    fields = {
        "shifts_ppm": shifts,
        "j_hz": round(chosen.j_hz, 2),
        "mhz": round(header.reference_mhz, 2),
        "nucleus": spectrum.nucleus,
        "snr": spectrum.signal_to_noise(chosen),
    }
    if (p90_us := header.acqus.number("P", 0, index=1)) > 0:
        fields["p90_us"] = p90_us
    if spectrum.nucleus == "1H" and not spectrum.is_minor(chosen):
        others = other_multiplets(spectrum.peaks, *spectrum.transformed, chosen.lines_hz)
        fields["neighbours"] = tuple((round(header.ppm(hz), 3), count) for hz, count in others)
    warnings = []
    if spectrum.is_minor(chosen):
        warnings.append(
            f"The pair has only {_percent(chosen.size)} of the tallest line's height, so it may be "
            "an impurity. Check that these are the lines you mean."
        )
    if chosen.doubt:
        warnings.append(
            f"The pair {chosen.doubt}. The plan holds only for two spins that are coupled to each "
            "other and to no third: check that before you spend the time."
        )
    for stray_hz in chosen.strays_hz:
        warnings.append(
            f"The line at {header.ppm(stray_hz):.3f} ppm, "
            f"{np.abs(chosen.lines_hz - stray_hz).min():.2g} Hz from one of the pair's, was taken "
            "for a solvent or impurity peak. Shim well, so that the two do not overlap."
        )
    return Pair(
        fields, spectrum.describe(chosen), tuple(warnings), spectrum.experiment, chosen.lines_hz
    )


class _Spectrum:
    """A 1D spectrum with its candidates, which do not depend on any shifts that were typed."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.header = experiment, experiment.header
        header = experiment.header
        if header.axes:
            raise InputError(
                f"{header.folder}: is not a 1D spectrum. Give an EXPNO that was taken with zg."
            )
        try:
            self.nucleus = quantities.nucleus(header.nucleus)
        except ValueError as error:
            raise InputError(f"{header.acqus.path}: NUC1 = {error}.") from None
        if broken := experiment.broken_rows():
            raise InputError(f"{header.binary}: holds {broken[1]}. Copy it again.")
        self.fid = experiment.fids[0, settled_point(header) :]
        self.largest_j_hz = _LARGEST_J_HZ.get(self.nucleus, _LARGEST_OTHER_J_HZ)
        self.whole = [(-header.sweep_hz / 2, header.sweep_hz / 2)]
        self.peaks = self.peaks_in(self.whole)
        if not len(self.peaks.heights):
            raise InputError(f"{header.folder}: no line stands out of the noise. {_TYPE_IT}.")
        self.candidates = find_candidates(self.peaks, self.largest_j_hz)
        self.finest = self._finest_peaks()
        if self.finest is not self.peaks:
            known = [at_closer_look(pair, self.finest) for pair in self.candidates]
            new = [
                pair
                for pair in self.candidates_of(self.finest)
                if not self.is_minor(pair) and not any(map(pair.overlaps, known))
            ]
            self.candidates = sorted(known + new, key=lambda pair: -pair.size)
        self.candidates = list(map(self.with_line_shapes, self.candidates))

    def with_line_shapes(self, pair: Candidate) -> Candidate:
        """The pair, in doubt if its doublets look like halves of an AA′XX′ spectrum, or may be."""
        (offsets_hz, values), decay_per_s = self.transformed, self.finest.decay_per_s
        if pair.doubt:
            return pair
        if all(
            is_mirrored(offsets_hz, values / self.noise, lines_hz, decay_per_s)
            for lines_hz in map(self._with_other_lines, pair.lines_hz.reshape(2, 2))
        ):
            return replace(pair, doubt="has the line shapes of AA′XX′, as a para-substituted ring")
        if decay_per_s / math.pi > max(_HIDING_WIDTH * pair.j_hz, _META_HZ):
            return replace(pair, doubt="has lines so wide that they could hide further couplings")
        return pair

    def _with_other_lines(self, doublet_hz: Array, *more_hz: float) -> Array:
        """A doublet's two lines, and then all others that are resolved from them and not faint."""
        peaks, lines_hz = self.finest, list(doublet_hz)
        tall = peaks.heights > _FAINT * peaks.height_at(doublet_hz).min()
        for hz in (*more_hz, *peaks.frequencies_hz[tall]):
            if np.abs(np.subtract(lines_hz, hz)).min() > peaks.resolution_hz / 2:
                lines_hz.append(hz)
        return np.array(lines_hz)

    def candidates_of(self, closer: Peaks) -> list[Candidate]:
        """Those of a closer look, which may make no pair larger than the whole spectrum does."""
        heights = self.peaks.height_at
        return [
            replace(c, size=min(c.size, heights(c.lines_hz).mean() / self.peaks.heights.max()))
            for c in find_candidates(closer, self.largest_j_hz)
        ]

    def peaks_in(self, windows: list[tuple[float, float]], first: int = 0) -> Peaks:
        return find_peaks(self.fid[None, first:], self.header.sweep_hz, windows)

    def _finest_peaks(self) -> Peaks:
        """At a resolution that suits most multiplets.

        The strongest line sets the resolution. If that is a broad one, such as water, it would
        blur a doublet of doublets into a doublet, so the FID is read from where it has faded.
        """
        peaks, centres_hz = self.peaks, list[float]()
        clear = peaks.heights > _CLEAR * np.median(peaks.spectrum)
        for hz in peaks.frequencies_hz[clear][np.argsort(-peaks.heights[clear])]:
            if all(abs(hz - centre) > 2 * self.largest_j_hz for centre in centres_hz):
                centres_hz.append(hz)
        rates = [
            self.peaks_in(windows_around([hz], self.largest_j_hz)).decay_per_s
            for hz in centres_hz[:_MULTIPLETS_ASKED]
        ]
        typical_per_s = median_low(rates or [peaks.decay_per_s])
        for lifetimes in (0.125, 0.25, 0.5, 1.0):
            first = int(lifetimes / typical_per_s * self.header.sweep_hz)
            if peaks.decay_per_s < _BROADER * typical_per_s or first > len(self.fid) / 3:
                break
            peaks = self.peaks_in(self.whole, first)
        return peaks

    def shifts_ppm(self, pair: Candidate) -> tuple[float, float]:
        high, low = (round(self.header.ppm(offset), 4) for offset in pair.offsets_hz)
        return high, low

    def is_minor(self, pair: Candidate) -> bool:
        multiplet = tallest_multiplet(self.peaks, self.largest_j_hz)
        return pair.size < max(_MINOR_OF_LINE, _MINOR_OF_MULTIPLET * multiplet)

    def describe(self, pair: Candidate) -> str:
        return (
            f"J = {pair.j_hz:.2f} Hz, {_percent(pair.size)} of the tallest line, "
            f"signal-to-noise {self.signal_to_noise(pair):,.0f}"
        )

    def refusal(self, cause: str) -> InputError:
        """The message that offers the candidates."""
        choices = [
            pair
            for pair in self.candidates
            if not self.is_minor(pair) or self.signal_to_noise(pair) >= _LEAST_MINOR_SNR
        ]
        if not choices:
            return InputError(f"{self.header.folder}: {cause}. {_TYPE_IT}.")
        lines = [f"{self.header.folder}: {cause}. {_TYPE_IT}, or add one of:"]
        for pair in choices[:_SHOWN]:
            remark = "minor" if self.is_minor(pair) else pair.doubt
            facts = self.describe(pair) + (f"; {remark}" if remark else "")
            high, low = self.shifts_ppm(pair)
            # A value that begins with a minus sign would be taken for an option.
            lines.append(f"  --shifts{'=' if high < 0 else ' '}{high:.9g},{low:.9g}   ({facts})")
        if len(choices) > _SHOWN:
            lines.append(
                f"  ... and {len(choices) - _SHOWN} smaller ones, which --shifts can name too."
            )
        return InputError("\n".join(lines))

    @cached_property
    def transformed(self) -> tuple[Array, Array]:
        """The offsets and the unitary transform of the FID, whose noise is that of the FID."""
        offsets_hz = np.fft.fftfreq(len(self.fid), 1 / self.header.sweep_hz)
        return offsets_hz, np.fft.fft(self.fid, norm="ortho")

    @cached_property
    def noise(self) -> float:
        """σ of each real number of `transformed`."""
        offsets_hz, values = self.transformed
        passed = np.abs(offsets_hz) < 0.4 * self.header.sweep_hz  # the filter dims the edges
        return max(float(rough_noise(values[passed])), 1e-100)

    def signal_to_noise(self, pair: Candidate) -> float:
        """A line's mean height over the rms noise, in one 90° scan with a matched filter."""
        heights = [self._matched_height(pair, doublet) for doublet in pair.lines_hz.reshape(2, 2)]
        flip = 0.5 if self.header.program_name.startswith(("zg30", "zgpg30", "zgig30")) else 1.0
        ratio = np.mean(heights) / self.noise / math.sqrt(self.header.scans) / flip
        return float(f"{np.clip(ratio, 1, 1e7):.2g}")

    def _matched_height(self, pair: Candidate, doublet_hz: Array) -> float:
        """|amplitude| · ‖exp(−rt)‖ of a doublet's lines, from a fit to the spectrum around them.

        The other lines there are fitted too, and a parabola takes up the tails of distant ones.
        """
        offsets_hz, values = self.transformed
        count, dwell_s = len(self.fid), 1 / self.header.sweep_hz
        reach_hz = pair.j_hz / 2 + max(5 * self.finest.resolution_hz, 10 / (count * dwell_s))
        x = (offsets_hz - doublet_hz.mean()) / reach_hz
        inside = np.abs(x) < 1
        lines_hz = self._with_other_lines(doublet_hz, *pair.lines_hz)
        lines_hz = lines_hz[np.abs(lines_hz - doublet_hz.mean()) < 2 * reach_hz]

        def fit(log_rate: float) -> tuple[float, float]:
            rate = math.exp(log_rate)
            step = np.exp((2j * np.pi * (lines_hz - offsets_hz[inside, None]) - rate) * dwell_s)
            shapes = (1 - step**count) / (1 - step) / math.sqrt(count)
            design = np.column_stack([shapes, np.vander(x[inside], 3)])
            amplitudes = np.linalg.lstsq(design, values[inside])[0]
            envelope = np.linalg.norm(np.exp(-rate * dwell_s * np.arange(count)))
            misfit = np.linalg.norm(design @ amplitudes - values[inside])
            return float(misfit), float(np.abs(amplitudes[:2]).mean() * envelope)

        # Resolved lines are narrower than their splitting.
        bounds = math.log(0.05), math.log(max(math.pi * pair.j_hz, 0.1))
        best = minimize_scalar(lambda r: fit(r)[0], bounds=bounds, options={"xatol": 0.01})
        return fit(best.x)[1]


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"


def _unprompted(spectrum: _Spectrum) -> Candidate:
    main = [pair for pair in spectrum.candidates if not spectrum.is_minor(pair)]
    clean = [pair for pair in main if not pair.doubt]
    if clean and clean == main[:1]:
        return clean[0]
    cause = "shows several pairs" if clean else "shows no isolated pair among its main lines"
    raise spectrum.refusal(cause)


def _near(spectrum: _Spectrum, rough_ppm: Sequence[float]) -> Candidate:
    header, typed = spectrum.header, np.sort(rough_ppm)[::-1]

    def distance_ppm(pair: Candidate) -> float:
        return float(np.abs(spectrum.shifts_ppm(pair) - typed).max())

    def meant(candidates: list[Candidate]) -> Candidate | None:
        near = sorted((c for c in candidates if distance_ppm(c) < _ROUGH_PPM), key=distance_ppm)
        plausible = [
            pair
            for pair in near
            if distance_ppm(pair) < _EXACT_PPM
            or (
                (distance_ppm(pair) < _CLOSE_PPM or not spectrum.is_minor(pair))
                and not _beside_taller_lines(spectrum, pair, typed)
            )
        ]
        return plausible[0] if plausible else None

    # The resolution suits the strongest lines. If that shows nothing, suit it to the typed ones.
    windows = windows_around(map(header.offset_hz, typed), _ROUGH_PPM * header.reference_mhz)
    chosen = meant(spectrum.candidates)
    if chosen is None:
        closer = spectrum.candidates_of(spectrum.peaks_in(windows))
        # Only the whole spectrum shows the partner that tells a quartet from a pair.
        chosen = meant([spectrum.with_line_shapes(pair) for pair in closer if not pair.is_quartet])
    if chosen is None:
        cause = "shows no two clean doublets with one coupling near {:g} and {:g} ppm"
        raise spectrum.refusal(cause.format(*rough_ppm))
    return chosen


def _beside_taller_lines(spectrum: _Spectrum, pair: Candidate, typed_ppm: Array) -> bool:
    """Whether a much taller multiplet is about as near to a typed shift as the pair's doublet."""
    peaks = spectrum.peaks
    taller = peaks.frequencies_hz[peaks.heights > _TALLER * pair.size * peaks.heights.max()]
    for offset_hz, ppm in zip(pair.offsets_hz, typed_ppm, strict=True):
        typed_hz = spectrum.header.offset_hz(ppm)
        if np.any(np.abs(taller - typed_hz) < abs(offset_hz - typed_hz) + pair.j_hz):
            return True
    return False
