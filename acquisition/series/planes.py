"""Pseudo-3D sets: which axis holds the delays, and the cross peaks of the other."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from acquisition.bruker.experiment import Experiment
from acquisition.bruker.header import Axis, Header
from acquisition.bruker.lists import stored_list
from acquisition.bruker.parameters import read_parameters
from acquisition.common.errors import InputError
from acquisition.programs.source import ProgramError
from acquisition.programs.timing import time_rows
from acquisition.series.lines import SIGNIFICANT_SIGMAS
from acquisition.series.stack import Stack
from acquisition.series.times import Rows
from nmrqpt.arrays import Array

# A line without decay is at half its height this far from its top.
FLANK_POINTS = 2
_COMPLEX_MODES = ("States", "States-TPPI", "echo-antiecho")
_FEWEST_INCREMENTS = 4  # complex ones; fewer resolve nothing
# The window's first side lobe is 2.7 % of its peak, and noise along t1 adds to that.
_SIDE_LOBES = 0.05
# Phasing follows the tallest peaks, which noise and side lobes do not reach.
_PHASING_SHARE = 0.2
# Of the range of the times: far above rounding, and below what would change a fitted time.
_SAME_STEPS = 1e-3


def delay_axis(header: Header, rows_read: int) -> tuple[Rows, Axis]:
    """The planes that are complete, and the axis that does not hold the delays.

    Raises InputError if both axes are frequencies, or nothing tells which holds the delays.
    """
    if len(header.axes) != 2:
        raise InputError(
            f"{header.folder}: is a {len(header.axes) + 1}D data set. Give a pseudo-2D or a "
            "pseudo-3D one, or split it into those in TopSpin."
        )
    stated, swapped = (_layouts(header, rows_read, *header.axes_by_speed[::k]) for k in (1, -1))
    # AQSEQ orders only what `mc` steps. A program with loops of its own may do the opposite.
    choices = _borne_out(stated) or _borne_out(swapped) or stated
    if not choices:
        raise InputError(
            f"{header.folder}: is a 3D data set without a finished axis of delays, so it is not a "
            "relaxation series. Give a pseudo-3D set, with FnMODE QF along the delays."
        )
    lengths = _list_lengths(header)
    choices = [choice for choice in choices if choice[0].planned in lengths] or choices
    if len(choices) > 1:
        raise InputError(
            f"{header.folder}: neither its pulse program nor the length of a list tells whether "
            f"its {header.axes[0].size} or its {header.axes[1].size} steps are the delays. Extract "
            "one plane in TopSpin with rser2d, and give that EXPNO."
        )
    return choices[0]


def _layouts(header: Header, rows_read: int, fast: Axis, slow: Axis) -> list[tuple[Rows, Axis]]:
    """The ways in which an axis can hold the delays, if `fast` changes with every row."""
    size = max(fast.size, 1)
    layouts = [
        (Rows((header,), fast.size * (rows_read >= size), fast.size), fast, slow),
        (Rows((header,), min(rows_read // size, slow.size), slow.size, size), slow, fast),
    ]
    return [
        (rows, other) for rows, own, other in layouts if not own.is_frequency and rows.count > 1
    ]


def _borne_out(layouts: list[tuple[Rows, Axis]]) -> list[tuple[Rows, Axis]]:
    """Those in which the stored program steps its time alike in the first two slices."""
    found = []
    for rows, other in layouts:
        first = rows.stride * np.arange(rows.count)
        second = first + (other.size > 1) * (rows.count if rows.stride == 1 else 1)
        with suppress(ProgramError):
            if timing := time_rows(rows.header, [*first.tolist(), *second.tolist()]):
                one, next_one = timing.times_s.reshape(2, -1)
                if np.ptp(next_one - one) < _SAME_STEPS * np.ptp(one):
                    found.append((rows, other))
    return found


def _list_lengths(header: Header) -> set[int]:
    lengths = set()
    for kind in ("vd", "vp", "vc"):
        with suppress(InputError):
            lengths.add(len(stored_list(header.acqus, kind) or []))
    return lengths


def split_planes(experiment: Experiment, rows: Rows) -> Array:
    """The FIDs as (delays, steps of the other axis, points), without an unfinished last block."""
    size = rows.count if rows.stride == 1 else rows.stride
    whole = len(experiment.fids) // size
    blocks = experiment.fids[: whole * size].reshape(whole, size, -1)
    return blocks.transpose(1, 0, 2) if rows.stride == 1 else blocks[: rows.count]


def can_transform(header: Header, axis: Axis, steps: int) -> bool:
    """Whether the axis holds evenly spaced complex increments, with a known sweep width."""
    return (
        axis.mode in _COMPLEX_MODES
        and not header.non_uniform
        and steps >= 2 * _FEWEST_INCREMENTS
        and min(axis.status.number(name, 0) for name in ("SW_h", "SFO1", "BF1")) > 0
    )


def cosine_and_sine(planes: Array, axis: Axis) -> Array:
    """(M, K, points) FIDs with the cosine and the sine of each t1 in turn, as States has them."""
    first, second = planes[:, 0:-1:2], planes[:, 1::2]
    if axis.mode == "echo-antiecho":
        first, second = first - second, 1j * (first + second)
    pairs = np.stack([first, second], axis=2)
    if axis.mode == "States-TPPI":
        pairs[:, 1::2] *= -1
    return pairs.reshape(len(planes), -1, planes.shape[2])


@dataclass(frozen=True, eq=False)
class Plane:
    """The strongest plane as a 2D spectrum.

    ppm: (L,) the indirect axis. spectrum: real (L, N).
    weights: real (L, K); each row sums the K FIDs into the trace at that shift.
    peaks: the indices along L and N of each cross peak.
    """

    ppm: Array
    spectrum: Array
    weights: Array
    peaks: list[tuple[int, int]]


def transform_plane(increments: Stack, header: Header, axis: Axis, threshold: float) -> Plane:
    """From the K phased spectra of one plane, in the order of `cosine_and_sine`."""
    count = len(increments.values) // 2
    frequencies = np.fft.fftshift(np.fft.fftfreq(4 * count))[::-1]  # cycles for each increment
    real = increments.values.real - np.median(increments.values.real, axis=1, keepdims=True)
    phase_rad, start = _phase(real, frequencies)
    kernel = _kernel(frequencies, count, start)
    weights = (kernel * np.exp(-1j * (phase_rad + 2 * np.pi * start * frequencies))[:, None]).real

    spectrum = weights @ real
    size = np.abs(spectrum)
    noise = increments.noise * np.linalg.norm(weights, axis=1).max()
    least = np.maximum(
        max(SIGNIFICANT_SIGMAS * noise, threshold * size.max()), _SIDE_LOBES * size.max(axis=0)
    )
    peaks = [(int(trace), int(point)) for trace, point in zip(*_maxima(size, least), strict=True)]
    return Plane(_ppm(header, axis, frequencies), spectrum, weights, peaks)


def _kernel(frequencies: Array, count: int, start: float) -> Array:
    """Complex (L, 2·count), the windowed transform of cosine and sine parts in turn."""
    window = np.cos(np.pi / 2 * np.arange(count) / count) ** 2
    window[0] *= min(0.5 + start, 1.0)  # or else the baseline is offset
    return np.kron(np.exp(-2j * np.pi * np.outer(frequencies, np.arange(count))) * window, [1, 1j])


def _phase(real: Array, frequencies: Array) -> tuple[float, float]:
    """The zero-order phase, and the time of the first increment, from 0 to 1 dwell."""
    count = len(real) // 2
    size = np.abs(_kernel(frequencies, count, 0.0) @ real)
    tops, places = [], []
    for trace, point in zip(*_maxima(size, _PHASING_SHARE * size.max()), strict=True):
        # The phase turns by 25° from one point to the next, so the top is sought between them.
        near = frequencies[trace] + np.linspace(-1, 1, 33) / len(frequencies)
        values = _kernel(near, count, 0.0) @ real[:, point]
        tops.append(values[np.argmax(np.abs(values))])
        places.append(near[np.argmax(np.abs(values))])
    starts = np.linspace(0, 1, 21)
    # Squared, since a folded peak may be upside down.
    sums = np.exp(-4j * np.pi * np.outer(starts, places)) @ np.square(tops)
    best = int(np.argmax(np.abs(sums) * (1 - 0.01 * starts)))  # one peak fits all: prefer 0
    return float(np.angle(sums[best]) / 2), float(starts[best])


def _maxima(values: Array, least: Array | float) -> tuple[Array, ...]:
    # Both axes are zero-filled fourfold, so nine points are about one line's width.
    highest = maximum_filter(values, size=9, mode=("wrap", "nearest"))
    return np.nonzero((values == highest) & (values >= least))


def _ppm(header: Header, axis: Axis, frequencies: Array) -> Array:
    status = axis.status
    reference_mhz = status.number("BF1")
    procs = header.folder / "pdata" / "1" / status.path.name.replace("acqu", "proc")
    with suppress(InputError):
        reference_mhz = read_parameters(procs).number("SF", 0) or reference_mhz
    carrier_hz = 1e6 * (status.number("SFO1") - reference_mhz)
    return np.asarray((carrier_hz + frequencies * status.number("SW_h")) / reference_mhz)
