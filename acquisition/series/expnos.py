"""Which EXPNOs of a folder make the series, and a run of EXPNOs read as one experiment."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal.windows import tukey

from acquisition.bruker.experiment import read_experiment
from acquisition.bruker.header import Header, read_header
from acquisition.common.archives import choice_needed, find_data_set, find_expnos
from acquisition.common.errors import InputError, Notice
from acquisition.common.expnos import ranges, short_ranges
from acquisition.series.kinds import kind_by_name
from acquisition.series.times import Rows, stepped_parameters
from nmrqpt.arrays import Array

# Relaxation times change by about 2 % a kelvin, so a warmer EXPNO belongs to another series.
_TEMPERATURE_K = 1.0
# An export that scales each FID to the range of its integers leaves equal maxima. A tall line that
# does not relax leaves them too, but not noise that differs by more than its estimate scatters.
_EQUAL_MAXIMA, _UNEQUAL_NOISE = 1e-3, 1.5


def choose_expnos(folder: Path, numbers: Sequence[int]) -> list[Header]:
    """One pseudo-2D or pseudo-3D EXPNO, or a run of 1D or 2D spectra, at or below `folder`.

    Without `numbers` the folder must hold exactly one series. Raises InputError otherwise, and
    lists the choices.
    """
    if numbers:
        data = find_data_set(folder, numbers)
        return _checked([read_header(data / str(number)) for number in dict.fromkeys(numbers)])
    found = find_expnos(folder)
    if len(found) < 2:
        return _checked([read_header(found[0] if found else folder)])
    candidates = _series_among(found)
    if len(candidates) > 1:
        choices = [f"{_arguments(run)}   ({run[0].pulse_program})" for run in candidates]
        raise choice_needed(f"{folder}: holds {len(candidates)} series", choices)
    if not candidates:
        raise InputError(
            f"{folder}: none of its {len(found)} EXPNOs looks like a relaxation series, and no "
            "delay steps through its spectra. Give the EXPNO itself, or name the run with --expnos."
        )
    return candidates[0]


def _series_among(folders: list[Path]) -> list[list[Header]]:
    headers: list[Header] = []
    runs: list[list[Header]] = []
    for folder in folders:
        with suppress(InputError):  # EXPNOs that are only set up, or are something else
            header = read_header(folder)
            if header.axes and (kind_by_name(header) or _has_list(header)):
                headers.append(header)
            if _is_spectrum(header) and folder.name.isdecimal():
                run = next((run for run in runs if not _difference(run[0], header)), None)
                if run is None:
                    runs.append(run := [])
                run.append(header)
    runs = [run for run in runs if stepped_parameters(run)]
    in_runs = {header.folder for run in runs for header in run}
    return [[header] for header in headers if header.folder not in in_runs] + runs


def _has_list(header: Header) -> bool:
    return bool(Rows((header,), 1, 1).stepped)


def _is_spectrum(header: Header) -> bool:
    """Whether an EXPNO is a 1D or a 2D spectrum, and so may stand for one delay of a run."""
    axes = header.axes
    return not axes or (len(axes) == 1 and axes[0].is_frequency and not _has_list(header))


def _indirect(header: Header) -> list[object]:
    names = ("SW_h", "SFO1")
    return [(a.size, a.mode, *(a.status.number(name, 0) for name in names)) for a in header.axes]


def _arguments(run: list[Header]) -> str:
    if len(run) == 1:
        return str(run[0].folder)
    numbers = ranges(int(header.folder.name) for header in run).replace(" ", "")
    return f"{run[0].folder.parent} --expnos {numbers}"


def _difference(one: Header, other: Header) -> str | None:
    """What keeps two spectra from being rows of one series."""
    same = {
        "data set": one.folder.parent == other.folder.parent,
        "pulse program": one.pulse_program == other.pulse_program,
        "nucleus": one.nucleus == other.nucleus,
        "sweep width": one.sweep_hz == other.sweep_hz,
        "carrier": one.carrier_mhz == other.carrier_mhz,
        "indirect axis": _indirect(one) == _indirect(other),
        "digital filter": one.group_delay == other.group_delay,
        "temperature": abs(one.acqus.number("TE", 0) - other.acqus.number("TE", 0))
        <= _TEMPERATURE_K,
    }
    return next((name for name, alike in same.items() if not alike), None)


def _checked(headers: list[Header]) -> list[Header]:
    first = headers[0]
    if len(headers) == 1 and _is_spectrum(first):
        parent = first.folder.absolute().parent
        neighbours = [path for path in parent.iterdir() if path.name.isdecimal()]
        runs = _series_among(sorted(neighbours))
        run = next((r for r in runs if first.folder.name in [h.folder.name for h in r]), None)
        cause = f"{first.folder}: is one {1 + len(first.axes)}D spectrum, not a relaxation series."
        if run and len(run) > 1:
            raise InputError(f"{cause} It is part of a run: give {_arguments(run)}")
        if not first.axes:  # FnMODE alone may be left over from another parameter set
            raise InputError(
                f"{cause} Give a pseudo-2D EXPNO, or the folder of a run with a stepped delay."
            )
    for header in headers if len(headers) > 1 else ():
        if not _is_spectrum(header):
            raise InputError(f"{header.folder}: is not a 1D or 2D spectrum. Give it on its own.")
        if what := _difference(first, header):
            raise InputError(
                f"{header.folder}: has another {what} than EXPNO {first.folder.name}, so they are "
                "not rows of one series. Leave it out of --expnos."
            )
    return headers


def read_run(headers: Sequence[Header]) -> tuple[Array, list[Notice], Notice | None]:
    """The FIDs on one scale, (EXPNOs, rows of each, points); notices; and a doubt if RG differs."""
    experiments = [read_experiment(header.folder) for header in headers]
    for experiment in experiments:
        if experiment.shortfall:
            raise InputError(
                f"{experiment.header.folder}: is not complete: {experiment.shortfall}. "
                "Wait for it, or name the finished EXPNOs with --expnos."
            )
    points = min(header.points for header in headers)
    rows = min(len(experiment.fids) for experiment in experiments)
    fids = np.array([experiment.fids[:rows, :points] for experiment in experiments])
    scans = np.array([header.scans for header in headers])
    gains = np.array([header.acqus.number("RG", 0) or 1.0 for header in headers])
    notices, doubt = [], None
    if rows == 1 and (noise := _noise_if_normalised(fids[:, 0])) is not None:
        scales = noise * np.sqrt(scans) / noise.min()
        cause = (
            "All FIDs are equally large while their noise differs, so each was scaled on its own "
            "and NC does not say how. They are put back on one scale by their noise."
        )
        notices.append(Notice("rescaled", cause, "The FIDs as acquired would give a better time."))
    else:
        scales = scans * gains / gains[0]
        expnos = np.array([int(header.folder.name) for header in headers])
        if odd := expnos[gains != gains[0]].tolist():
            doubt = Notice(
                "gain-differs",
                f"RG is {gains[0]:g} in EXPNO {headers[0].folder.name}, but not in "
                f"{short_ranges(odd)}. It is divided out, but is only a nominal gain.",
                "Leave those out with --skip-row, or acquire the run again without rga.",
            )
    return fids / scales[:, None, None], notices, doubt


def _noise_if_normalised(fids: Array) -> Array | None:
    """(rows,) the noise of FIDs that were each scaled to one maximum; None for any others."""
    if not np.isfinite(fids).all():
        return None
    largest = np.abs(fids).max(axis=1), np.abs(fids.view(float)).max(axis=1)
    if not any(np.ptp(top) < _EQUAL_MAXIMA * top.max() for top in largest):
        return None
    # A gentle taper removes the lines' tails, and keeps most of the points.
    power = np.abs(np.fft.fft(fids * tukey(fids.shape[1], 0.2))) ** 2
    pooled = uniform_filter1d(np.mean(power / np.median(power, axis=1)[:, None], axis=0), 9)
    noise = np.sqrt(power[:, pooled < 1.3 * np.median(pooled)].mean(axis=1))
    return noise if noise.max() > _UNEQUAL_NOISE * noise.min() else None
