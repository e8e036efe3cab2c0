"""The stages for a protocol's states and gates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from acquisition.dataset.survey import Dataset, open_dataset
from acquisition.diagnostics import console
from acquisition.gates.fids import read_fids
from acquisition.gates.fit import fit_states
from acquisition.gates.notices import find_notices
from acquisition.gates.process import fit_process
from acquisition.protocol.matrices import read_targets
from acquisition.report.notebook import Results
from acquisition.results.gates import gate_result, state_result
from acquisition.results.prepared import joined, mean_rate, without_relaxation

# They give each error bar to 3.5 %.
_DRAWS = 400


def relaxation_part(dataset: Dataset) -> Dataset | None:
    """The data set without its states and gates; None if that leaves nothing to fit R to."""
    protocol = dataset.file.protocol
    assert protocol.tomography is not None
    grid = None
    if protocol.tomography.measures_relaxation:
        grid = protocol.tomography.model_copy(update={"states": [], "gates": []})
    elif not protocol.experiments:
        return None
    file = replace(dataset.file, protocol=protocol.model_copy(update={"tomography": grid}))
    return open_dataset(file if grid else replace(file, stored_readouts={}), dataset.folder)


def analyse_prepared(
    dataset: Dataset, relaxation: Results | None, progress: Callable[[str], None]
) -> Results:
    """FIDs → line amplitudes → states and calibration → gates → results.

    relaxation: the results of `relaxation_part`, to which these are added.
    """
    plan, targets = dataset.file.protocol.tomography, read_targets(dataset.file)
    assert plan is not None
    progress("Reading the FIDs of the states and gates")
    fids = read_fids(dataset)
    progress("Calibrating the readouts, and reconstructing the states")
    fit, rng = fit_states(fids), np.random.default_rng(dataset.file.protocol.fit.seed)
    errors, rest = fit.errors(_DRAWS, rng), fids.measurement.system.equilibrium[1:]
    rate = mean_rate(relaxation) if relaxation else None
    states, gates, processes = {}, {}, {}
    for index, state in enumerate(plan.states):
        k, target = fids.series["states", index].start, targets.get(("states", index))
        own = fit.states[k], errors[:, k], fit.model.blind[k]
        states[state.name] = state_result(*own, rest, target)
    for index, gate in enumerate(plan.gates):
        progress(f"Finding the map of {gate.name}")
        process = fit_process(fit, errors, place := ("gates", index), rng)
        gates[gate.name] = gate_result(process, targets.get(place), gate.length, rate)
        processes[place] = replace(process, errors=process.errors[:0].copy())
    notices = find_notices(plan, fit, processes, targets)
    notices += console.lines(dataset, fids.measurement, fids.measurement.system)
    alone = without_relaxation(dataset, fit, states, gates, notices)
    found = joined(alone, relaxation) if relaxation else alone
    return Results(found.summary, found.arrays)
