"""The results of a run with states or gates: on their own, or joined to those of relaxation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acquisition.common.errors import Notice
from acquisition.dataset.survey import Dataset
from acquisition.gates.calibration import Calibration
from acquisition.gates.fit import StateFit
from acquisition.gates.notices import FAILURES
from acquisition.results import model
from acquisition.results.arrays import stored_spectra
from acquisition.results.build import shift_ppm
from acquisition.results.calibration import fitted_lines
from acquisition.results.provenance import provenance, report_request
from acquisition.results.store import Results
from acquisition.results.tomography import Gate, State
from nmrqpt import Estimate
from nmrqpt.bases import hermitian_basis, pauli_names


def without_relaxation(
    dataset: Dataset,
    fit: StateFit,
    states: dict[str, State],
    gates: dict[str, Gate],
    notices: Sequence[Notice],
) -> Results:
    """The keys that describe R are empty, and H is that of the spectra."""
    protocol, fids = dataset.file.protocol, fit.model.fids
    system, names = fids.measurement.system, fids.measurement.system.names
    seen = np.any([system.lines(nucleus).gradient.any(axis=0) for nucleus in fids.nuclei], axis=0)
    values = [
        Estimate(float(value), float(sigma), determined=bool(known))
        for value, sigma, known in zip(system.values_hz, fids.sigmas_hz, seen, strict=True)
    ]
    notices = [*notices, *dataset.notices]
    failure = next((w for code, w in FAILURES.items() if code in {n.code for n in notices}), None)
    passed = "The readouts agree with each other." + " Read the warnings." * bool(notices)
    chi2 = float(fit.solved.chi2.sum())
    summary = model.Summary(
        format=1,
        title=protocol.title or dataset.file.path.stem,
        status=1 if failure else 0,
        verdict=f"{failure}." if failure else passed,
        t1_s={},
        t2_s={},
        cross_relaxation_per_s={},
        offsets_hz=dict(zip(names, values, strict=False)),
        shifts_ppm={name: shift_ppm(dataset, name, values[k]) for k, name in enumerate(names)},
        couplings_hz={
            f"{names[a]}-{names[b]}": value
            for (a, b), value in zip(system.pairs, values[len(names) :], strict=True)
        },
        warnings=[model.Caution(code=notice.code, message=notice.message) for notice in notices],
        goodness=model.Goodness(
            reduced_chi2=chi2 / fit.dof if fit.dof >= 1 else None,
            p_value=None,
            chi2=chi2,
            dof=fit.dof,
            converged=fit.converged,
            residual_by_delay=[],
            error_scale=1.0,
            fids=int(fids.overlaps.any(axis=(3, 4)).sum()),
        ),
        fit=model.FitMethod(method="default", structure="", reason="", notes=[]),
        checks=[],
        lindblads=[],
        relaxation=model.RelaxationMatrix(
            basis=pauli_names(len(system))[1:], matrix=[], sigma=[], determined=[]
        ),
        calibration={nucleus: _calibration(fit, nucleus) for nucleus in fids.nuclei},
        tomography=None,
        states=states,
        gates=gates,
        reports=[report_request(dataset.file, k) for k in range(len(protocol.reports))],
        provenance=provenance(dataset),
    )
    arrays = {
        "hamiltonian": system.hamiltonian,
        "basis": np.array(hermitian_basis(2 ** len(system))[1:]),
        "equilibrium": system.equilibrium[1:],
    }
    return Results(summary, arrays | stored_spectra(fids.measurement))


def joined(prepared: Results, relaxation: Results) -> Results:
    """The results of relaxation, with the states and gates and their warnings."""
    ours, theirs = prepared.summary, relaxation.summary
    verdict = theirs.verdict
    if ours.status:
        verdict = f"{ours.verdict} As for relaxation: {verdict[0].lower()}{verdict[1:]}"
    update = {
        "status": max(ours.status, theirs.status),
        "verdict": verdict,
        "warnings": theirs.warnings + [w for w in ours.warnings if w not in theirs.warnings],
        "calibration": ours.calibration | theirs.calibration,
        "states": ours.states,
        "gates": ours.gates,
        "provenance": ours.provenance,
    }
    return Results(theirs.model_copy(update=update), prepared.arrays | relaxation.arrays)


def mean_rate(results: Results) -> Estimate | None:
    """The mean of R's diagonal in 1/s. It is determined if every spin's T1 and T2 are."""
    summary = results.summary.of_spins
    if not summary.has_relaxation:
        return None
    size = len(summary.relaxation.basis)
    changes = np.trace(results.arrays["error_modes"], axis1=1, axis2=2) / size
    rate = Estimate(
        float(np.trace(summary.relaxation.matrix)) / size, float(np.linalg.norm(changes))
    )
    times = [*summary.t1_s.values(), *summary.t2_s.values()]
    return replace(rate, determined=rate.clear_of_zero and all(time.determined for time in times))


def _calibration(fit: StateFit, nucleus: str) -> model.Calibration:
    found, system = Calibration.of(fit, nucleus), fit.model.readouts.system
    signals, spins = fit.model.fids.measurement.signals[nucleus], system.spins_of(nucleus)
    spectra = signals.spectra
    precision = np.median(np.linalg.norm(spectra.amplitudes.overlaps[spectra.weights > 0], axis=1))
    line = abs(system.relative_gammas[spins[0]]) / 2 ** (len(system) / 2)
    return model.Calibration(
        spins=[system.names[k] for k in spins],
        carrier_mhz=signals.channel.header.carrier_mhz,
        phase_sense=fit.model.readouts.senses[nucleus],
        phase_drift_deg=Estimate(0.0, 0.0, determined=False),
        line_width_hz=spectra.fit.shape.width_hz,
        lorentzian=not len(spectra.fit.shape.coefficients),
        signal_to_noise=found.gain.value * line * precision,
        lines=fitted_lines(system, signals),
        **vars(found),
    )
