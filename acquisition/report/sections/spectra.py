"""The reference spectrum of each nucleus, with its fitted lines and the residual."""

from collections.abc import Iterator

import numpy as np

from acquisition.report.blocks import Block, Cell, Figure, Number, Plot, Table, Trace
from acquisition.results.model import Calibration
from acquisition.results.store import Results
from nmrqpt.arrays import Array

_MOST_PANELS = 6


def blocks(results: Results) -> Iterator[Block]:
    """A panel for each group of lines."""
    summary = results.summary
    plots = [
        plot
        for nucleus, channel in summary.calibration.items()
        for plot in _plots(nucleus, channel, results.arrays[f"spectrum_{nucleus}"])
    ]
    yield Figure(
        plots,
        "One strong FID, with every line turned to absorption. The lines are fitted in the time "
        "domain. A residual with structure means that their shape is not quite the fitted one.",
    )
    rows: list[list[Cell]] = []
    for nucleus, channel in summary.calibration.items():
        for spin in (*channel.spins, None):
            lines = [f"{line.ppm:.4f}" for line in channel.lines if line.spin == spin]
            listed = ", ".join(lines).replace("-", "−")
            if spin is not None:
                shift = summary.shifts_ppm[spin]
                # The reference of the ppm scale is not known to the precision of the fit.
                rows.append([spin, nucleus, Number(shift.value, None, "ppm", style=".4f"), listed])
            elif lines:
                rows.append(["solvent or impurity", nucleus, "", listed])
    yield Table("Lines", ("Spin", "Nucleus", "Shift", "Lines, in ppm"), rows)


def _plots(nucleus: str, channel: Calibration, spectrum: Array) -> Iterator[Plot]:
    steps = -np.diff(spectrum[0])
    gaps = np.flatnonzero(steps > 1.5 * steps.min())
    widest = np.sort(gaps[np.argsort(steps[gaps])[1 - _MOST_PANELS :]])
    for ppm, measured, fitted in np.split(spectrum, widest + 1, axis=1):
        inside = (line for line in channel.lines if ppm[-1] <= line.ppm <= ppm[0])
        names = dict.fromkeys(line.spin or "solvent or impurity" for line in inside)
        yield Plot(
            f"{nucleus}: {', '.join(names)}" if names else nucleus,
            "shift / ppm",
            "intensity",
            [Trace(nucleus, ppm, measured, None, measured - fitted, ppm, fitted)],
            x_reversed=True,
            y_range=(0, 1),
        )
