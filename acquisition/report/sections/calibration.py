"""What the data say about the spectrometer, and how well the tomography is conditioned."""

from collections.abc import Iterator

import numpy as np

from acquisition.report.blocks import Block, Cell, Distribution, Figure, Number, Table
from acquisition.report.cells import number
from acquisition.results.model import Calibration, Experiment
from acquisition.results.store import Results
from nmrqpt import SIGNIFICANT_SIGMAS, Estimate


def blocks(results: Results) -> Iterator[Block]:
    """A column for each nucleus."""
    channels, plan = results.summary.calibration, results.summary.tomography
    columns = [_channel(channel) for channel in channels.values()]
    rows = [
        [name, *(column[name] for column in columns)]
        for name in (columns[0] if columns else ())
        if any(column[name] != "" for column in columns)
    ]
    yield Table("Spectrometer, as measured from the data", ("Quantity", *channels), rows)
    if plan is not None:
        yield _tomography(plan)
    profiles = [_b1(nucleus, own) for nucleus, own in channels.items() if _is_uneven(own)]
    if profiles:
        yield Figure(
            profiles,
            "The RF field varies over the sample, and every FID is simulated over that "
            "distribution. The data fix its mean and its width, but not its details. It is drawn "
            "skewed only where they show a skew.",
        )


def _is_uneven(channel: Calibration) -> bool:
    """Whether the data show RF inhomogeneity. If not, its distribution would be the prior's."""
    spread = channel.b1_spread
    shown = spread is not None and spread.value > SIGNIFICANT_SIGMAS * spread.sigma
    return shown and len(channel.b1_shares) > 1


def _b1(nucleus: str, channel: Calibration) -> Distribution:
    """The stored values are unevenly spaced, so each share is spread over its own interval."""
    order = np.argsort(channel.b1_scales)
    percent, shares = 100 * np.array([channel.b1_scales, channel.b1_shares])[:, order]
    density = shares / np.gradient(percent)
    title = f"RF inhomogeneity of {nucleus}"
    return Distribution(title, "flip angle over nominal / %", "% of signal per %", percent, density)


def _tomography(plan: Experiment) -> Table:
    tomography: dict[str, Cell] = {
        "Delays × inputs × readouts": (
            f"{len(plan.delays_s)} × {len(plan.inputs)} × {len(plan.readouts)}"
        ),
        "FIDs used": Number(plan.fids, style=".0f"),
        "Delays": "refocused" if plan.refocus else "free",
        "Condition number of the inputs": Number(plan.input_condition, style=".1f"),
        "Condition number of the readouts": Number(plan.readout_condition, style=".1f"),
        "Reduced χ² on thermal noise": Number(plan.reduced_chi2, style=".2f"),
        "Scatter of amplitude between FIDs": Number(100 * plan.jitter, None, "%", style=".2f"),
        "Scatter of phase between FIDs": Number(plan.jitter_deg, None, "°", style=".2f"),
    }
    return Table("State tomography", ("Quantity", "Value"), list(tomography.items()))


def _channel(channel: Calibration) -> dict[str, Cell]:
    shape = "Lorentzian" if channel.lorentzian else "not Lorentzian"
    return {
        "Carrier": Number(channel.carrier_mhz, None, "MHz", style=".6f"),
        "Phase y acts as": "+y" if channel.phase_sense > 0 else "−y",
        "Flip angle over nominal": number(channel.flip_scale, ""),
        "RF inhomogeneity, rms": _if_measured(channel.b1_spread, ""),
        "Low-power RF field over nominal": _if_measured(channel.low_power_scale, ""),
        "Phase of the low-power RF field": _if_measured(channel.low_power_phase_deg, "°"),
        "Receiver gain, one scan": number(channel.gain, "counts"),
        "Receiver phase": number(channel.phase_deg, "°"),
        "Drift of that phase, corrected": _if_measured(channel.phase_drift_deg, "°"),
        "Delay of the first point": number(channel.time_offset_s, "µs", 1e6),
        "Line width": Number(channel.line_width_hz, None, "Hz", style=".3g"),
        "Line shape": shape,
        "Signal-to-noise ratio of a line": Number(channel.signal_to_noise, style=".0f"),
    }


def _if_measured(estimate: Estimate | None, unit: str) -> Cell:
    return number(estimate, unit) if estimate and estimate.determined else ""
