"""From the calibration EXPNOs to go or no-go."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from numpy.linalg import LinAlgError

from acquisition.common.errors import InputError
from acquisition.dataset.folder import data_folder
from acquisition.dataset.survey import Dataset
from acquisition.diagnostics.neighbour import unnamed_neighbour
from acquisition.generator.fit import fit_relaxation
from acquisition.lines.measure import measure_lines, read_fids
from acquisition.plan.summary import expectations
from acquisition.protocol.load import load_protocol
from acquisition.trial import verdict
from acquisition.trial.expectation import find_plan, updated_forecast
from acquisition.trial.measured import Measured, tallest_lines
from acquisition.trial.receiver import compression
from acquisition.trial.rows import calibration_dataset, calibration_protocol
from acquisition.trial.verdict import Finding


@dataclass(frozen=True)
class Trial:
    """facts: labelled lines on what was measured. findings: what is wrong."""

    facts: list[tuple[str, str]]
    findings: list[Finding]

    @property
    def go(self) -> bool:
        """Whether the plan can be acquired as it is."""
        return not any(finding.stops for finding in self.findings)


def run_trial(
    protocol: Path, data: Path | None = None, progress: Callable[[str], None] = lambda step: None
) -> Trial:
    """Judge the calibration EXPNOs of a plan's protocol. Nothing is written.

    Raises InputError if the protocol has none, or if they are missing, incomplete or damaged.
    FIDs that can be read but are not what the plan expects give a no-go instead.
    """
    file = calibration_protocol(load_protocol(protocol))
    with data_folder(file, data) as folder:
        return _judge(calibration_dataset(file, folder), progress)


def _judge(dataset: Dataset, progress: Callable[[str], None]) -> Trial:
    """Each stage rests on those before it, so only the first that fails names its causes."""
    request, runs = find_plan(dataset) or (None, ())
    if findings := list(_flat_tops(dataset)):
        return Trial([], findings)
    progress("Reading the FIDs and fitting their lines")
    try:
        measurement = measure_lines(dataset)
    except InputError as error:
        return Trial([tallest_lines(dataset)], [verdict.lines_not_found(str(error))])
    for signals in measurement.signals.values():
        findings += verdict.on_compression(signals.channel.header, compression(signals))
    if not (trial := Trial([], findings)).go:
        return trial
    try:
        # The trial shows how fast the spins recover, not how that divides into T1 and the NOE.
        joint = fit_relaxation(dataset, measurement, progress, rivals=False)
    except LinAlgError:
        return Trial([], [verdict.misfit([r for c in dataset.channels.values() for r in c.rows])])
    measured = Measured.of(joint)
    found, facts = measured.summary, list(measured.facts())
    if wrong := list(verdict.on_spins(dataset.file.protocol, request, found)):
        return Trial([*facts, tallest_lines(dataset)], findings + wrong)
    if stray := verdict.stray_rows(joint):
        return Trial([tallest_lines(dataset)], [*findings, verdict.misfit(stray)])

    for nucleus, channel in dataset.channels.items():
        p90_us = channel.header.acqus.number("P", 0, 1)
        findings += verdict.on_pulses(nucleus, found.calibration[nucleus], p90_us)
    if not (trial := Trial(facts, findings)).go:
        return trial
    for notice in unnamed_neighbour(joint):
        return Trial(facts, [*findings, Finding(notice.code, notice.message)])
    if request is None:
        return Trial(facts, [*findings, verdict.WITHOUT_PLAN])
    progress("Forecasting the error bars")
    expected = updated_forecast(request, runs, measured)
    findings += verdict.on_assumptions(request, measured, expected)
    return Trial(facts + expectations(request, expected), findings)


def _flat_tops(dataset: Dataset) -> Iterator[Finding]:
    for channel in dataset.channels.values():
        if read_fids(dataset, channel.rows[0].expno)[1]:
            yield verdict.clipping(channel.header, "its FIDs have flat tops")
