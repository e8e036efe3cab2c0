"""A relaxation series in any of its forms, as FIDs with a time for each."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from acquisition.bruker.experiment import Experiment, read_experiment
from acquisition.bruker.header import Axis, Header
from acquisition.common.errors import InputError, Notice
from acquisition.series.expnos import choose_expnos, read_run
from acquisition.series.kinds import CHOOSE_KIND, QUANTITIES, identify, kind_by_name
from acquisition.series.planes import delay_axis, split_planes
from acquisition.series.settings import Settings
from acquisition.series.times import Rows, follow_program, recycle_times_s, time_axis
from nmrqpt.arrays import Array

_FEWEST_POINTS = 32  # after the digital filter; fewer leave no baseline to measure the noise in
# Recycle times that differ by this share change the signal by 1 % at most, if they are 2.5 T1.
_SAME_REST = 0.05


@dataclass(frozen=True, eq=False)
class Series:
    """The usable rows of a series, in the order of acquisition.

    kind: a key of QUANTITIES. nucleus: the one that relaxes, or None if that is not known.
    rows: (M,) the number of each row, EXPNO or plane, whichever `noun` says they are.
    times_s: (M,). timing: where they came from. counts: (M,) the loop counts, if any.
    rests_s: (M,) the recycle times, from the start of one FID to the next excitation.
    doubt: why no time of this series can be trusted.
    planes: of a pseudo-3D set or a run of 2D spectra, complex (M, K, points), with K along
        `other_axis`. Then `experiment` holds one of those K slices.
    """

    experiment: Experiment
    kind: str
    nucleus: str | None
    noun: str
    rows: Array
    times_s: Array
    rests_s: Array
    timing: str
    counts: Array | None
    doubt: Notice | None
    notices: tuple[Notice, ...]
    planes: Array | None = None
    other_axis: Axis | None = None

    @property
    def quantity(self) -> str:
        """T1, T2, T1ρ, or TS for singlet order."""
        return QUANTITIES[self.kind]

    @property
    def recovers(self) -> bool:
        """Whether the signal tends to an unknown level (T1) rather than to zero."""
        return self.quantity == "T1"

    def with_fids(self, fids: Array) -> "Series":
        """The same series with other FIDs, (M, points)."""
        return replace(self, experiment=replace(self.experiment, fids=fids))

    def without(self, rows: Collection[int], *notices: Notice) -> "Series":
        """Less the rows with these numbers, and with the notices that say why."""
        keep = ~np.isin(self.rows, list(rows))
        return replace(
            self.with_fids(self.experiment.fids[keep]),
            rows=self.rows[keep],
            times_s=self.times_s[keep],
            rests_s=self.rests_s[keep],
            counts=None if self.counts is None else self.counts[keep],
            planes=None if self.planes is None else self.planes[keep],
            notices=(*self.notices, *notices),
        )


def read_series(folder: Path, settings: Settings) -> Series:
    """Read the pseudo-2D EXPNO, pseudo-3D EXPNO or run of EXPNOs at or below `folder`.

    Raises InputError if there is no such series, or it has too few usable rows for a fit.
    """
    headers, skip = choose_expnos(folder, settings.expnos), settings.skip_rows
    if len(headers) > 1:  # an EXPNO that is skipped may be unfinished, or on another scale
        present = {int(header.folder.name): header for header in headers}
        headers = [header for expno, header in present.items() if expno not in skip]
        skip = tuple(expno for expno in skip if expno not in present)
        _check_count(folder, len(headers), 3, None)
    header = headers[0]
    planes = other_axis = doubt = None
    notices: list[Notice] = []
    if len(headers) > 1:
        fids, notices, doubt = read_run(headers)
        experiment = Experiment(replace(header, points=fids.shape[2]), fids[:, 0], None, False)
        if header.axes:
            planes, other_axis = fids, header.axes[0]
        noun, numbers = "EXPNO", np.array([int(header.folder.name) for header in headers])
        rows = Rows(tuple(headers), len(headers), len(headers))
    else:
        experiment = read_experiment(header.folder)
        noun, rows = "row", Rows((header,), len(experiment.fids), header.rows_planned)
        if len(header.axes) > 1:
            noun, (rows, other_axis) = "plane", delay_axis(header, len(experiment.fids))
            planes = split_planes(experiment, rows)
            experiment = replace(experiment, fids=planes[:, 0])
        numbers = 1 + np.arange(rows.count)
    if experiment.header.points - header.group_delay < _FEWEST_POINTS:
        raise InputError(
            f"{header.folder}: TD = {2 * experiment.header.points} leaves too few points after "
            "the digital filter for a spectrum. Acquire with a larger TD."
        )
    _check_count(folder, rows.count, 3, experiment.shortfall)

    timing, obstacle = follow_program(rows, settings)
    if timing and not timing.stepped:
        timing, obstacle = None, f"{header.pulse_program!r} steps no time from row to row"
        if not settings.kind and not kind_by_name(header):
            raise _not_a_series(header, obstacle)
    if _is_spectrum(header, timing.lists if timing else rows.stepped) and not settings.kind:
        raise _not_a_series(header, f"its second dimension is a frequency ({header.axes[0].mode})")
    identity = identify(header, timing, rows.stepped, settings.kind)
    axis = time_axis(rows, identity.kind, settings, timing, obstacle)
    series = Series(
        experiment=experiment,
        kind=identity.kind,
        nucleus=identity.nucleus,
        noun=noun,
        rows=numbers,
        times_s=axis.times_s,
        rests_s=recycle_times_s(rows, timing, axis),
        timing=axis.origin,
        counts=axis.counts,
        doubt=axis.doubt or doubt,
        notices=(*notices, *identity.notices, *axis.notices),
        planes=planes,
        other_axis=other_axis,
    )
    series = _usable(folder, series, skip)
    needed = 4 if series.recovers else 3  # one more than the fit has parameters
    _check_count(folder, len(np.unique(series.times_s)), needed, experiment.shortfall)
    return series


def _is_spectrum(header: Header, lists: Collection[str]) -> bool:
    """An ordinary 2D spectrum. FnMODE alone may be left over from another parameter set."""
    frequency = len(header.axes) == 1 and header.axes[0].is_frequency
    return frequency and not lists and not kind_by_name(header)


def _not_a_series(header: Header, cause: str) -> InputError:
    return InputError(
        f"{header.folder}: is not a relaxation series: {cause}. "
        f"If it can be fitted as one, say so with {CHOOSE_KIND}."
    )


def _check_count(folder: Path, delays: int, needed: int, shortfall: str | None) -> None:
    if delays < needed:
        reason = f" ({shortfall})" if shortfall else ""
        raise InputError(
            f"{folder}: a fit needs {needed} different delays, and the usable rows have "
            f"{delays}{reason}. Check the delays, or acquire more rows."
        )


def _usable(folder: Path, series: Series, skip: tuple[int, ...]) -> Series:
    experiment, noun = series.experiment, series.noun
    if absent := [row for row in skip if row not in series.rows]:
        raise InputError(
            f"{folder}: has no {noun} {absent[0]}. "
            f"Give --skip-row {series.rows.min()} to {series.rows.max()}."
        )
    notices = []
    if experiment.shortfall:
        cause = f"The series is incomplete: {experiment.shortfall}."
        remedy = "The rows at hand are used; run again once it has finished."
        notices.append(Notice("incomplete-series", cause, remedy))
    broken = {int(series.rows[row - 1]): what for row, what in experiment.broken_rows().items()}
    if series.planes is not None:
        # One slice may well be empty, as the sine part of the first increment is.
        whole = np.isfinite(series.planes).all(axis=(1, 2)) & series.planes.any(axis=(1, 2))
        broken = dict.fromkeys(series.rows[~whole].tolist(), "only zeros, or NaN")
    for row, what in broken.items():
        cause = f"{noun[0].upper()}{noun[1:]} {row} holds {what} and is left out."
        notices.append(Notice("broken-row", cause, "Check the acquisition."))
    series = series.without([*skip, *broken], *notices)
    rests_s = series.rests_s
    # A recovery shows its own T1, so each of its curves is judged by that.
    if len(rests_s) and not series.recovers and np.ptp(rests_s) > _SAME_REST * rests_s.max():
        cause = f"The spins recover for {rests_s.min():.3g} to {rests_s.max():.3g} s between scans."
        remedy = f"The times hold if T1 is below {rests_s.min() / 5:.2g} s."
        return series.without([], Notice("recycle-delay-differs", cause, remedy))
    return series
