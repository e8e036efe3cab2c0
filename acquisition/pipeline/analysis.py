"""The main job, from a protocol to results."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from numpy.linalg import LinAlgError

from acquisition.bruker.conditions import field_notices
from acquisition.checks.compare import run_checks
from acquisition.checks.schedule import read_schedule
from acquisition.common.errors import InputError
from acquisition.dataset.folder import data_folder
from acquisition.dataset.readouts import with_stored_readouts
from acquisition.dataset.survey import Dataset, open_dataset
from acquisition.diagnostics import diagnose
from acquisition.diagnostics.couplings import without_spoilt_rows
from acquisition.generator.fit import fit_relaxation
from acquisition.generator.paper_method import by_paper
from acquisition.lines.measure import measure_lines
from acquisition.mechanisms import explain_relaxation
from acquisition.pipeline.gates import analyse_prepared, relaxation_part
from acquisition.pipeline.groups import analyse_groups, with_groups
from acquisition.pipeline.partial import what_exists
from acquisition.pipeline.start import starting_point
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.matrices import read_targets
from acquisition.protocol.physics import readout_sequences
from acquisition.protocol.schema import singly
from acquisition.report.notebook import Results
from acquisition.results.arrays import stored_arrays
from acquisition.results.build import build_summary
from acquisition.tomography.completeness import check_input_count, check_readouts


def run_protocol(
    path: str | os.PathLike[str],
    data: str | os.PathLike[str] | None = None,
    progress: Callable[[str], None] = lambda step: None,
    partial: bool = False,
) -> Results:
    """The analysis of `nmrqpt run`, without writing anything.

    path: the protocol; or a folder or zip of EXPNOs, whose protocol.yaml is run, or else a draft.
    data: the folder or zip of the EXPNOs, if they do not lie beside it.
    progress: called with a few words before each step.
    partial: take the rows that exist, and warn of those that are missing.

    Raises InputError, whose message names the file, the place and the remedy, for bad input. A
    failed check or a rejected fit is no error: it makes `status` 1.

    >>> results = run_protocol("protocol.yaml")
    >>> print(f"status {results.status}, T1 = {results.t1_s['H1'].value:.1f} s")
    status 0, T1 = 5.6 s
    """
    with starting_point(Path(path), None if data is None else Path(data), Path()) as (file, folder):
        return run_file(file, folder, progress, partial)


def run_file(
    file: ProtocolFile, data: Path | None, progress: Callable[[str], None], partial: bool = False
) -> Results:
    """The same for a protocol that has been read."""
    with data_folder(file, data) as folder:
        file, gaps = what_exists(file, folder) if partial else (file, [])
        try:
            dataset = checked_dataset(file, folder)
            fields = field_notices(list(dataset.headers.values()))
            return analyse(replace(dataset, notices=(*gaps, *fields, *dataset.notices)), progress)
        except LinAlgError:
            raise InputError(
                f"{file.path}: the FIDs are too unlike this protocol for any fit. Check the "
                "shifts, the steps or readouts, `order`, `refocus` and the EXPNOs."
            ) from None


def analyse(dataset: Dataset, progress: Callable[[str], None]) -> Results:
    """FIDs → line amplitudes → joint fit → checks and mechanisms → results."""
    file, protocol, readouts = dataset.file, dataset.file.protocol, readout_sequences(dataset.file)
    if not protocol.spins:
        return analyse_groups(dataset, progress)
    if protocol.tomography and protocol.tomography.prepared:
        rest = relaxation_part(dataset)
        return analyse_prepared(dataset, analyse(rest, progress) if rest else None, progress)
    if readouts:
        check_readouts(file, dataset.first_guess, readouts)
    progress("Reading the FIDs and fitting their lines")
    measurement = measure_lines(dataset)
    condition = 1.0
    if readouts:
        condition = check_readouts(file, measurement.system, readouts, measurement.overlaps)
    joint, left_out = without_spoilt_rows(fit_relaxation(dataset, measurement, progress), progress)
    relaxation = by_paper(joint, progress) if protocol.fit.method == "paper" else joint
    if protocol.checks:
        progress("Replaying the checks")
    checks = run_checks(relaxation)
    progress("Looking for faults, and for the mechanisms")
    summary = build_summary(relaxation, condition, checks, diagnose(joint, checks, left_out))
    locked = bool(joint.exposure.locked.any())
    mechanisms, singlets = explain_relaxation(
        relaxation.fit, relaxation.system, dataset.carriers_mhz, protocol.molecule, locked
    )
    summary = summary.model_copy(update={"mechanisms": mechanisms, "singlet_lifetime_s": singlets})
    results = Results(summary, stored_arrays(relaxation))
    return with_groups(results, relaxation, progress) if protocol.groups else results


def checked_dataset(file: ProtocolFile, folder: Path) -> Dataset:
    """The data set, after every test that needs no FID."""
    check_input_count(file)
    read_targets(file)
    dataset = open_dataset(with_stored_readouts(file, folder), folder)
    for _, check in singly(file.protocol.checks):
        read_schedule(file, check, dataset.headers[check.expno])
    return dataset
