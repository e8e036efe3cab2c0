"""What the data say about the spectrometer, and how well the tomography is conditioned."""

from collections.abc import Iterator

import numpy as np

from acquisition.report.blocks import Block, Cell, Distribution, Figure, Number, Table
from acquisition.report.cells import number
from acquisition.results.model import Calibration, Experiment
from acquisition.results.store import Results
from nmrqpt import SIGNIFICANT_SIGMAS, Estimate

# What the data leave open is the weight of B1's far tail, about this far from the mean. So the
# third moment is this many times as uncertain as the variance, as the demo's covariance confirms.
_TAIL_REACH = 0.4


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
    profiles = [
        _b1(nucleus, own, own.b1_spread)
        for nucleus, own in channels.items()
        if own.b1_spread and _is_uneven(own, own.b1_spread)
    ]
    if profiles:
        yield Figure(
            profiles,
            "The RF field varies over the sample, and every FID is simulated over that "
            "distribution. The data fix its mean and its width, but not its details. It is drawn "
            "as a Gaussian unless they show a skew.",
        )


def _is_uneven(channel: Calibration, spread: Estimate) -> bool:
    """Whether the data show RF inhomogeneity. If not, its distribution would be the prior's."""
    return spread.value > SIGNIFICANT_SIGMAS * spread.sigma and len(channel.b1_shares) > 1


def _b1(nucleus: str, channel: Calibration, spread: Estimate) -> Distribution:
    """The stored distribution if its skew is significant, and else a Gaussian of its width."""
    scales, shares = np.array([channel.b1_scales, channel.b1_shares])[
        :, np.argsort(channel.b1_scales)
    ]
    mean = shares @ scales
    variance, third_moment = (shares @ (scales / mean - 1) ** power for power in (2, 3))
    third_moment_sigma = _TAIL_REACH * ((spread.value + spread.sigma) ** 2 - spread.value**2)
    if abs(third_moment) < SIGNIFICANT_SIGMAS * third_moment_sigma:
        places = np.linspace(-3.5, 3.5, 57)
        scales, shares = mean * (1 + variance**0.5 * places), np.exp(-(places**2) / 2)
    # The stored values are unevenly spaced, so each share is spread over its own interval.
    density = shares / shares.sum() / np.gradient(scales)
    labels = f"RF inhomogeneity of {nucleus}", "flip angle over nominal / %", "% of signal per %"
    return Distribution(*labels, 100 * scales, density)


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
        "Scatter of amplitude between FIDs": _scatter(100 * plan.jitter, "%"),
        "Scatter of phase between FIDs": _scatter(plan.jitter_deg, "°"),
    }
    return Table("State tomography", ("Quantity", "Value"), list(tomography.items()))


def _scatter(rms: float, unit: str) -> Cell:
    return Number(rms, None, unit, style=".2f") if round(rms, 2) else "below the noise"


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
