"""Put the stages' findings into the words and units of results.json."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from math import isfinite

import numpy as np

from acquisition.common.errors import Notice
from acquisition.dataset.survey import Dataset
from acquisition.generator.fit import Relaxation
from acquisition.physics.spins import spin_pauli
from acquisition.results import model
from acquisition.results.arrays import fewest_modes
from acquisition.results.calibration import calibration
from acquisition.results.curves import fitted_curves
from acquisition.results.provenance import provenance, report_request
from acquisition.results.unmeasured import measured_entries, unmeasured_directions
from acquisition.results.verdict import SPOIL_T2, verdict
from nmrqpt import Estimate, Fit
from nmrqpt.bases import coefficients


def build_summary(
    relaxation: Relaxation,
    readout_condition: float,
    checks: list[model.CheckResult],
    notices: Sequence[Notice],
) -> model.Summary:
    """The contents of results.json, but for the mechanisms."""
    dataset, fit, system = relaxation.dataset, relaxation.fit, relaxation.system
    protocol, names = dataset.file.protocol, system.names
    sigmas_hz = np.linalg.norm(relaxation.values_hz(fit.modes.hamiltonian), axis=0)
    values = [Estimate(value=v, sigma=s) for v, s in zip(system.values_hz, sigmas_hz, strict=True)]
    # The shift of a nucleus that was never observed is only what the protocol says.
    for k, nucleus in enumerate(system.nuclei):
        values[k] = replace(values[k], determined=nucleus in dataset.channels)
    t1_s, t2_s = ([rate.reciprocal() for rate in rates] for rates in relaxation.spin_rates)
    if any(notice.code in SPOIL_T2 for notice in notices) or not relaxation.sees_coherences:
        t2_s = [replace(time, determined=False) for time in t2_s]
    if not relaxation.sees_populations:
        t1_s = [replace(time, determined=False) for time in t1_s]
    z = [spin_pauli(len(system), "Z", k) for k in range(len(system))]
    failed, sentence = verdict(checks, notices, fit.p_value)
    return model.Summary(
        format=1,
        title=protocol.title or dataset.file.path.stem,
        status=1 if failed else 0,
        verdict=sentence,
        t1_s=dict(zip(names, t1_s, strict=True)),
        t2_s=dict(zip(names, t2_s, strict=True)),
        cross_relaxation_per_s={
            f"{names[a]}-{names[b]}": fit.rate(z[a], z[b])
            for a, b in combinations(range(len(names)), 2)
        },
        offsets_hz=dict(zip(names, values, strict=False)),
        shifts_ppm={name: shift_ppm(dataset, name, values[k]) for k, name in enumerate(names)},
        couplings_hz={
            f"{names[a]}-{names[b]}": value
            for (a, b), value in zip(system.pairs, values[len(names) :], strict=True)
        },
        warnings=[model.Caution(code=notice.code, message=notice.message) for notice in notices],
        goodness=model.Goodness(
            reduced_chi2=fit.reduced_chi2 if isfinite(fit.reduced_chi2) else None,
            p_value=fit.p_value if isfinite(fit.p_value) else None,
            chi2=fit.chi2,
            dof=fit.dof,
            converged=fit.converged,
            residual_by_delay=fit.residual_by_delay.tolist(),
            error_scale=fit.noise,
            misfit=relaxation.misfit,
            fids=int(relaxation.used.sum()),
        ),
        fit=model.FitMethod(
            method=protocol.fit.method,
            structure=fit.structure,
            reason=fit.reason,
            notes=list(fit.notes),
        ),
        checks=checks,
        lindblads=_lindblads(fit),
        relaxation=_matrix(relaxation),
        calibration={nucleus: calibration(relaxation, nucleus) for nucleus in dataset.channels},
        tomography=_tomography(relaxation, readout_condition),
        curves=fitted_curves(relaxation),
        reports=[report_request(dataset.file, k) for k in range(len(protocol.reports))],
        provenance=provenance(dataset),
    )


def shift_ppm(dataset: Dataset, name: str, offset: Estimate) -> Estimate:
    """A spin's shift, from its offset in Hz."""
    spin = dataset.file.protocol.spins[name]
    sigma = offset.sigma / dataset.carriers_mhz[spin.nucleus]
    if spin.nucleus not in dataset.channels:
        return Estimate(spin.shift, sigma, determined=False)
    return Estimate(dataset.channels[spin.nucleus].header.ppm(offset.value), sigma)


def _lindblads(fit: Fit) -> list[model.Lindblad]:
    weights = coefficients(fit.lindblads) / np.sqrt(len(fit.hamiltonian))
    return [
        model.Lindblad(
            rate_per_s=float(np.linalg.norm(operator) ** 2),
            rate_sigma_per_s=rate.sigma,
            share=share.value,
            share_sigma=share.sigma,
            coefficients={
                name: (weight.real, weight.imag)
                for name, weight in zip(fit.basis, row, strict=True)
                if abs(weight) > 1e-10 * np.abs(row).max()
            },
        )
        for operator, row, (rate, share) in zip(
            fit.lindblads, weights, fit.lindblad_rates(), strict=True
        )
    ]


def _matrix(relaxation: Relaxation) -> model.RelaxationMatrix:
    fit, protocol = relaxation.fit, relaxation.dataset.file.protocol
    sigma, sigma_range = fit.modes.spread(fit.modes.relaxation[:, 1:, 1:])
    determined = measured_entries(sigma, sigma_range, np.diag(fit.matrix)[1:].mean())
    odd = None
    if protocol.tomography and protocol.tomography.refocus and not protocol.experiments:
        signs = np.diag(np.asarray(relaxation.last.knowledge.echo))[1:]
        odd = np.outer(signs, signs) < 0
    return model.RelaxationMatrix(
        basis=fit.basis[1:],
        matrix=fit.matrix[1:, 1:].tolist(),
        sigma=sigma.tolist(),
        determined=(determined if odd is None else determined & ~odd).tolist(),
        averaged_by_echo=None if odd is None else odd.tolist(),
        unmeasured=unmeasured_directions(*fewest_modes(fit), fit.basis[1:]),
    )


def _tomography(relaxation: Relaxation, readout_condition: float) -> model.Experiment | None:
    plan, grid = relaxation.dataset.file.protocol.tomography, relaxation.grid
    if not (plan and grid and relaxation.inputs):
        return None
    jitter, jitter_rad = relaxation.noise.jitter
    return model.Experiment(
        delays_s=plan.delays,
        inputs=plan.inputs,
        readouts=[readout.name for readout in plan.readouts],
        refocus=plan.refocus,
        fids=int(relaxation.used[relaxation.model.by_input].sum()),
        input_condition=relaxation.inputs.number,
        readout_condition=readout_condition,
        reduced_chi2=grid.tomography.reduced_chi2,
        jitter=jitter,
        jitter_deg=np.degrees(jitter_rad),
    )
