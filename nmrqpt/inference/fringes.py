"""What the Ramsey fringes show by themselves, without a generator: none at all, or a beat."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares
from scipy.special import fdtrc, ndtri

from nmrqpt.arrays import Array
from nmrqpt.inference.curves import QubitCurve
from nmrqpt.significance import SIGNIFICANCE, SIGNIFICANT_SIGMAS

# A poor readout offsets ⟨X⟩ and ⟨Y⟩ by this much even where there is no coherence.
_READOUT_BIAS = 0.15
# Errors of preparation and readout leave more than this of a coherence on any working qubit.
_LEAST_CONTRAST = 0.5
# A beat is the cause of a misfit only if it leaves less than this share of the excess χ².
_LEFT_OVER = 0.25
# The scan for a line has four points to a cycle of the longest delay, and no more than this in all.
_SCAN_POINTS = 2000


def without_coherence(curves: list[QubitCurve]) -> list[int]:
    """The qubits whose ⟨X⟩ and ⟨Y⟩ show no signal, not even where they were just prepared."""
    lacking = []
    for qubit in sorted({curve.qubit for curve in curves}):
        fringes = _fringes(curves, qubit)
        at_once = [
            abs(curve.values[0]) + SIGNIFICANT_SIGMAS * curve.sigma[0]
            for curve in fringes
            if curve.times[0] == 0 and _prepared_axis(curve) == curve.operator[qubit]
        ]
        if at_once and max(at_once) < _LEAST_CONTRAST:
            sigmas = -ndtri(SIGNIFICANCE / 2 / sum(len(curve.times) for curve in fringes))
            if all(np.all(abs(c.values) < _READOUT_BIAS + sigmas * c.sigma) for c in fringes):
                lacking.append(qubit)
    return lacking


def beat(curves: list[QubitCurve]) -> tuple[float, float] | None:
    """The two frequencies of one qubit's fringes, in cycles per unit of time; None for no beat.

    ⟨X⟩ + i⟨Y⟩ = Σₖ aₖ exp(2πiνₖt − rt) + c, with a and c free for each preparation. Two lines must
    fit far better than one with an extra Gaussian decay, which unresolved lines would mimic.
    Without both quadratures the frequencies are given as positive.
    """
    fringes = _fringes(curves, 0)
    prepared = {curve.prepared for curve in fringes}
    spare = sum(len(curve.times) - 1 for curve in fringes) - 4 * len(prepared) - 3
    if spare < 1:
        return None
    times = np.unique(np.concatenate([curve.times for curve in fringes]))
    longest = times[-1]  # the unit of time from here on
    highest = longest / np.median(np.diff(times)) / 2
    grid = np.linspace(-highest, highest, min(int(8 * highest) + 1, _SCAN_POINTS))

    def misfit(cycles: Array, rate: float, gaussian: float = 0.0) -> Array:
        def lines(t: Array) -> Array:
            decay = np.exp(-abs(rate) * t - (gaussian * t) ** 2)
            return np.asarray(decay[:, None] * np.exp(2j * np.pi * np.outer(t, cycles)))

        groups = ([c for c in fringes if c.prepared == name] for name in prepared)
        return np.concatenate([_residuals(group, lines, longest) for group in groups])

    def next_line(*known: float) -> float:
        return float(grid[np.argmin([np.sum(misfit(np.r_[*known, x], 1.0) ** 2) for x in grid])])

    def one_line(p: Array) -> Array:
        return misfit(p[:1], p[1], p[2])

    def two_lines(p: Array) -> Array:
        return misfit(p[:2], p[2])

    one = least_squares(one_line, [next_line(), 1.0, 1.0])
    first = one.x[0]
    two = min(
        (
            least_squares(two_lines, [*start, 1.0])
            for start in ((first, next_line(first)), (first - 0.5, first + 0.5))
        ),
        key=lambda found: found.cost,
    )
    before, after, added = 2 * one.cost, 2 * two.cost, 2 * len(prepared) + 1
    ratio = max(before - after, 0) / added / max(after / spare, 1)
    significant = fdtrc(added, spare, ratio) * len(grid) < SIGNIFICANCE  # anywhere in the scan
    signed = len(fringes) > len(prepared)
    cycles = two.x[:2] if signed else np.abs(two.x[:2])
    if not signed and cycles.min() < 0.5:  # in one quadrature, that is a drifting baseline
        return None
    resolved = np.ptp(cycles) > max(abs(two.x[2]) / np.pi, 0.5)  # a line width, and the first node
    if not (significant and resolved and after - spare < _LEFT_OVER * (before - spare)):
        return None
    return float(cycles.min() / longest), float(cycles.max() / longest)


def _prepared_axis(curve: QubitCurve) -> str:
    return curve.prepared.replace("+", "").replace("-", "")[curve.qubit]


def _fringes(curves: list[QubitCurve], qubit: int) -> list[QubitCurve]:
    """The curves in which a qubit was both prepared and read along X or Y."""
    return [
        curve
        for curve in curves
        if curve.qubit == qubit and {curve.operator[qubit], _prepared_axis(curve)} <= {"X", "Y"}
    ]


def _residuals(
    quadratures: list[QubitCurve], lines: Callable[[Array], Array], unit: float
) -> Array:
    """The weighted residuals of one preparation's curves, with the best amplitudes and offsets."""
    blocks = []
    for curve in quadratures:
        signals = lines(curve.times / unit) * (1 if curve.operator == "X" else -1j)
        offsets = np.tile([curve is other for other in quadratures], (len(signals), 1))
        table = np.column_stack([signals.real, -signals.imag, offsets, curve.values])
        blocks.append(table / curve.sigma[:, None])
    design, values = np.hsplit(np.vstack(blocks), [-1])
    return np.asarray(values - design @ np.linalg.lstsq(design, values)[0]).ravel()
