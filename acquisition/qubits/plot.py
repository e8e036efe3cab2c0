"""The data of `nmrqpt fit` over the fitted curves, with the residuals below."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acquisition.qubits.summary import lifetime_text, rests_on_misfit
from acquisition.report.charts.style import COLOURS, INK, RULE, shortened, styled
from nmrqpt import Fit
from nmrqpt.bases import spin_count

# More curves than this in one panel cannot be told apart.
_MOST_CURVES = 4
# A line through more cycles than this is a solid band, so the fit is marked at the delays instead.
_MOST_CYCLES, _POINTS = 60, 1500
_PANEL_INCHES = (5.2, 3.9)


def draw(fit: Fit, unit: str, title: str, file_format: str) -> bytes:
    """The picture as png, pdf or svg: for each qubit, its populations and its coherences."""
    qubits = spin_count(len(fit.hamiltonian))
    panels: dict[tuple[int, bool], list[Any]] = {}
    for curve in fit.curves():
        transverse = "X" in curve.operator or "Y" in curve.operator
        panels.setdefault((curve.qubit, transverse), []).append(curve)
    rows, columns = (sorted({key[k] for key in panels}) for k in (0, 1))
    with styled():
        size = (_PANEL_INCHES[0] * max(len(columns), 1), _PANEL_INCHES[1] * len(rows) + 0.4)
        figure = Figure(figsize=size, layout="constrained")
        verdict = "the model fits the data" if fit.accepted else "the fit is REJECTED"
        figure.suptitle(
            f"{shortened(title, 25 * len(columns))}: {verdict}", color=INK, weight="bold"
        )
        grid = figure.add_gridspec(max(len(rows), 1), max(len(columns), 1))
        for (qubit, transverse), curves in panels.items():
            cell = grid[rows.index(qubit), columns.index(transverse)]
            pair = cell.subgridspec(2, 1, height_ratios=(3, 1), hspace=0)
            upper = figure.add_subplot(pair[0])
            lower = figure.add_subplot(pair[1], sharex=upper)
            _panel(upper, lower, curves, fit)
            heading = "Coherences" if transverse else "Populations"
            misfit = rests_on_misfit(fit, qubit, transverse)
            if qubits:
                rate = fit.r2(qubit) if transverse else fit.r1(qubit)
                heading += f" of qubit {qubit + 1}" if qubits > 1 else ""
                heading += f": {'T2' if transverse else 'T1'} {lifetime_text(rate, unit)}"
            heading += ", misfit" if misfit else ""
            upper.set_title(heading, loc="left", size=10, color=COLOURS[1] if misfit else INK)
            lower.set_xlabel(f"delay/{unit}" if unit else "delay")
        picture = io.BytesIO()
        figure.savefig(picture, format=file_format, dpi=120)
    return picture.getvalue()


def _alike(first: Any, second: Any) -> bool:
    """Whether two curves have the same data but for their sign, to a twentieth of the panel."""
    if not np.array_equal(first.times, second.times):
        return False
    allowed = 0.05 + 3 * np.hypot(first.sigma, second.sigma)
    return any((np.abs(first.values - sign * second.values) < allowed).all() for sign in (1, -1))


def _panel(upper: Axes, lower: Axes, curves: list[Any], fit: Fit) -> None:
    """The curves that change the most, without those that would repeat one."""
    longest = fit.times.max()
    resolved = np.ptp(np.linalg.eigvalsh(fit.hamiltonian)) * longest < 2 * np.pi * _MOST_CYCLES
    fine = np.linspace(0, longest, _POINTS)

    def change(curve: Any) -> float:
        return float(np.ptp(np.append(curve.values, curve.model(np.zeros(1)))))

    shown: list[Any] = []
    for curve in sorted(curves, key=change, reverse=True):
        if len(shown) < _MOST_CURVES and not any(_alike(curve, other) for other in shown):
            shown.append(curve)
    shown.sort(key=lambda curve: (curve.operator, curve.prepared))
    for curve, colour in zip(shown, COLOURS, strict=False):
        fitted = curve.model(curve.times)
        if resolved:
            upper.plot(fine, curve.model(fine), color=colour, linewidth=1)
        else:
            upper.plot(curve.times, fitted, "o", color=colour, markersize=8, fillstyle="none")
        label = f"⟨{curve.operator}⟩ from {curve.prepared.replace('-', '−')}"
        style: dict[str, Any] = {"color": colour, "markersize": 3}
        upper.errorbar(curve.times, curve.values, curve.sigma, fmt="o", label=label, **style)
        lower.plot(curve.times, (curve.values - fitted) / curve.sigma, "o", **style)
    low, high = upper.get_ylim()
    upper.set_ylim(low, high + 0.25 * (high - low))  # room for the legend
    upper.legend(loc="upper right", ncols=2, frameon=False, fontsize=8.5, borderaxespad=0.1)
    upper.tick_params(labelbottom=False)
    upper.set_ylabel("data, and the fit as " + ("lines" if resolved else "rings"))
    lower.axhspan(-2, 2, color=RULE, linewidth=0, zorder=0)
    lower.margins(y=0.15)
    lower.set_ylabel("resid./σ")
    for axes in (upper, lower):
        axes.spines[["top", "right"]].set_visible(False)
