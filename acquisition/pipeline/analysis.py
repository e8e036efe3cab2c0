"""The main job, from a protocol to results."""

import os
from collections.abc import Callable
from pathlib import Path

from numpy.linalg import LinAlgError

from acquisition.checks.compare import read_schedule, run_checks
from acquisition.common.errors import InputError
from acquisition.dataset.survey import Dataset, open_dataset
from acquisition.generator.diagnostics import diagnose
from acquisition.generator.fit import fit_relaxation
from acquisition.generator.paper_method import by_paper
from acquisition.lines.measure import first_guess, measure_lines
from acquisition.protocol.load import ProtocolFile, load_protocol
from acquisition.protocol.physics import readout_sequences
from acquisition.results.build import build_results
from acquisition.results.store import Results
from acquisition.tomography.calibrate import reconstruct_states
from acquisition.tomography.completeness import check_input_count, check_readouts


def run_protocol(
    path: str | os.PathLike[str],
    data: str | os.PathLike[str] | None = None,
    progress: Callable[[str], None] = lambda step: None,
) -> Results:
    """The analysis of `nmrqpt run`, without writing anything. Bad input raises InputError.

    data: the folder of the EXPNOs, if they do not lie beside the protocol.
    progress: called with a few words before each step.
    """
    return run_file(load_protocol(path), None if data is None else Path(data), progress)


def run_file(file: ProtocolFile, data: Path | None, progress: Callable[[str], None]) -> Results:
    """The same for a protocol that has been read."""
    dataset = checked_dataset(file, data or file.path.parent)
    try:
        return analyse(dataset, progress)
    except LinAlgError:
        raise InputError(
            f"{file.path}: the FIDs are too unlike this protocol for any fit. Check the shifts, "
            "the readouts, `order`, `refocus` and the EXPNOs."
        ) from None


def analyse(dataset: Dataset, progress: Callable[[str], None]) -> Results:
    """FIDs → line amplitudes → states → generator → checks → results."""
    file, readouts = dataset.file, readout_sequences(dataset.file)
    check_readouts(file, first_guess(dataset), readouts)
    progress("Reading the FIDs and fitting their lines")
    measurement = measure_lines(dataset)
    condition = check_readouts(file, measurement.system, readouts, measurement.overlaps)
    progress("Reconstructing the states")
    tomography = reconstruct_states(measurement, readouts)
    progress("Fitting the generator")
    default = fit_relaxation(file, tomography)
    relaxation = by_paper(default, progress) if file.protocol.fit.method == "paper" else default
    if dataset.checks:
        progress("Replaying the checks")
    checks = run_checks(dataset, relaxation)
    return build_results(dataset, relaxation, condition, checks, diagnose(dataset, default, checks))


def checked_dataset(file: ProtocolFile, folder: Path) -> Dataset:
    """The data set, after every test that needs no FID."""
    check_input_count(file)
    dataset = open_dataset(file, folder)
    for check, header in zip(file.protocol.checks, dataset.checks, strict=True):
        read_schedule(check, header)
    return dataset
