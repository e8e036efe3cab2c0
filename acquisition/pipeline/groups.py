"""The main job's part for groups: alone, or beside the spins."""

from collections.abc import Callable
from dataclasses import replace

from acquisition.common.errors import Notice
from acquisition.dataset.survey import Dataset
from acquisition.generator.fit import Relaxation
from acquisition.groups.findings import Findings
from acquisition.groups.measure import measure_groups
from acquisition.groups.notices import group_notices
from acquisition.groups.rivals import best_fit
from acquisition.report.notebook import Results
from acquisition.results.groups import groups_summary, joined, overview_arrays
from acquisition.results.neighbours import with_neighbours


def analyse_groups(dataset: Dataset, progress: Callable[[str], None]) -> Results:
    """FIDs → each group's amplitudes → a fit for each nucleus → results."""
    progress("Reading the FIDs and following the multiplets")
    signals = measure_groups(dataset)
    progress("Fitting the groups")
    findings = [Findings(best_fit(one)) for one in signals.values()]
    notices = [notice for found in findings for notice in group_notices(found)]
    summary = groups_summary(dataset, findings, [*notices, *dataset.notices])
    return Results(summary, overview_arrays(signals))


def with_groups(
    results: Results, relaxation: Relaxation, progress: Callable[[str], None]
) -> Results:
    """The spins' results with the groups': from the same fit, or beside a grid from their own."""
    neighbours, dataset = relaxation.apparatus.neighbours, relaxation.dataset
    if neighbours.system.groups:
        arrays = results.arrays | overview_arrays(neighbours.signals)
        return Results(with_neighbours(results.summary, relaxation), arrays)
    notice = Notice(
        "groups-apart",
        "A grid's inputs say nothing of the groups, so those were fitted apart, to the "
        "`experiments` alone. Their cross-relaxation with the spins is not taken out of R.",
        "To fit them together, describe all rows under `experiments`, as `nmrqpt plan` does.",
    )
    channels = {
        nucleus: replace(channel, rows=rows, grid=None)
        for nucleus, channel in dataset.channels.items()
        if (rows := tuple(row for row in channel.rows if row.receiver))
    }
    apart = analyse_groups(replace(dataset, channels=channels, notices=(notice,)), progress)
    return Results(joined(results.summary, apart.summary), results.arrays | apart.arrays)
