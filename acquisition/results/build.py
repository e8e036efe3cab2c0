"""Put the stages' findings into the words and units of results.json."""

from collections.abc import Sequence
from itertools import combinations
from math import isfinite

import numpy as np

import nmrqpt
from acquisition.common.errors import Notice
from acquisition.dataset.survey import Dataset
from acquisition.generator.diagnostics import drift_deg, spin_rates
from acquisition.generator.fit import Relaxation
from acquisition.physics.spins import spin_pauli
from acquisition.results import model
from acquisition.results.arrays import stored_arrays
from acquisition.results.provenance import provenance, report_request
from acquisition.results.store import Results
from nmrqpt import Estimate
from nmrqpt.bases import coefficients

_UNDETERMINED_SHARE = 0.3


def build_results(
    dataset: Dataset,
    relaxation: Relaxation,
    readout_condition: float,
    checks: list[model.CheckResult],
    notices: Sequence[Notice],
) -> Results:
    """Everything that is stored of a run."""
    protocol, fit, system = dataset.file.protocol, relaxation.fit, relaxation.system
    plan, tomography, names = protocol.tomography, relaxation.tomography, system.names
    sigmas_hz = np.linalg.norm(relaxation.values_hz(fit.modes.hamiltonian), axis=0)
    values = [Estimate(value=v, sigma=s) for v, s in zip(system.values_hz, sigmas_hz, strict=True)]
    headers = [dataset.channels[nucleus].reference[0] for nucleus in system.nuclei]
    longitudinal, transverse = spin_rates(relaxation)
    z = [spin_pauli(len(system), "Z", k) for k in range(len(system))]
    status, verdict = _verdict(checks, notices)
    summary = model.Summary(
        format=1,
        title=protocol.title or dataset.file.path.stem,
        status=1 if status else 0,
        verdict=verdict,
        t1_s=dict(zip(names, map(_lifetime, longitudinal), strict=True)),
        t2_s=dict(zip(names, map(_lifetime, transverse), strict=True)),
        cross_relaxation_per_s={
            f"{names[a]}-{names[b]}": fit.rate(z[a], z[b])
            for a, b in combinations(range(len(names)), 2)
        },
        offsets_hz=dict(zip(names, values, strict=False)),
        shifts_ppm={
            name: Estimate(
                value=header.ppm(offset.value), sigma=offset.sigma / header.reference_mhz
            )
            for name, header, offset in zip(names, headers, values, strict=False)
        },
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
        calibration={nucleus: _calibration(relaxation, nucleus) for nucleus in system.channels},
        tomography=model.Experiment(
            delays_s=plan.delays,
            inputs=plan.inputs,
            readouts=[readout.name for readout in plan.readouts],
            refocus=plan.refocus,
            fids=int(np.count_nonzero(tomography.reconstruction.readings.weights[:-1])),
            input_condition=relaxation.inputs.number,
            readout_condition=readout_condition,
            reduced_chi2=tomography.scatter.reduced_chi2,
            jitter=tomography.scatter.jitter[0],
            jitter_deg=np.degrees(tomography.scatter.jitter[1]),
        ),
        reports=[report_request(dataset.file, k) for k in range(len(protocol.reports))],
        provenance=provenance(dataset),
    )
    return Results(summary, stored_arrays(relaxation))


def _verdict(checks: Sequence[model.CheckResult], notices: Sequence[Notice]) -> tuple[bool, str]:
    """Whether the run failed, and a sentence that says how it went."""
    failed = list(dict.fromkeys(check.kind for check in checks if not check.passed))
    misfit = any(
        notice.code in ("model-rejected", "tomography-misfit", "not-converged")
        for notice in notices
    )
    fitted = f"The generator {'does not describe' if misfit else 'describes'} the data"
    if any(notice.code == "tomography-misfit" for notice in notices):
        fitted = "The readouts contradict each other, so no fit to the states can be trusted"
    if failed:
        which = f"the {' and '.join(failed)} check{'s fail' if len(failed) > 1 else ' fails'}"
        return True, f"{fitted}, {'and' if misfit else 'but'} {which}."
    if misfit:
        return True, f"{fitted}."
    tested = ", and every check passes." if checks else "; the protocol has no checks."
    return False, fitted + tested + " Read the warnings before using it." * bool(notices)


def _lifetime(rate: nmrqpt.Estimate) -> Estimate:
    """1/rate. A rate lost in its error bar gives a time that is marked as undetermined."""
    value = max(rate.value, rate.sigma / 10, 1e-12)
    return Estimate(
        value=1 / value,
        sigma=rate.sigma / value**2,
        sigma_range=rate.sigma_range / value**2,
        determined=rate.sigma < _UNDETERMINED_SHARE * value,
        sigma_bootstrap=rate.sigma_bootstrap and rate.sigma_bootstrap / value**2,
    )


def _lindblads(fit: nmrqpt.Fit) -> list[model.Lindblad]:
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
    fit, echo = relaxation.fit, relaxation.echo
    determined, odd = fit.determined[1:, 1:], None
    if echo is not None:
        odd = np.outer(np.diag(echo.ideal), np.diag(echo.ideal)) < 0
    return model.RelaxationMatrix(
        basis=fit.basis[1:],
        matrix=fit.matrix[1:, 1:].tolist(),
        sigma=fit.sigma[1:, 1:].tolist(),
        determined=(determined if odd is None else determined & ~odd).tolist(),
        averaged_by_echo=None if odd is None else odd.tolist(),
    )


def _calibration(relaxation: Relaxation, nucleus: str) -> model.Calibration:
    tomography, system = relaxation.tomography, relaxation.system
    signals = tomography.instrument.measurement.signals[nucleus]
    header, shape, spins = signals.channel.reference[0], signals.shape, system.spins_of(nucleus)
    (log_gain, phase), (gain_sigma, phase_sigma) = (
        table[nucleus, "gain"] for table in (tomography.settings, tomography.setting_sigmas)
    )

    def setting(what: str, centre: float = 0.0) -> Estimate:
        value, sigma = (
            tomography.settings[nucleus, what][0],
            tomography.setting_sigmas[nucleus, what][0],
        )
        return Estimate(value=centre + value, sigma=sigma)

    gradient = system.lines(nucleus).gradient[signals.located.visible][:, list(spins)]
    owners: list[str | None] = [system.names[spins[k]] for k in gradient.argmax(axis=1)]
    owners += [None] * (len(shape.frequencies_hz) - shape.own)
    line = np.exp(log_gain) * abs(system.relative_gammas[spins[0]]) * 2 ** (-len(system) / 2)
    precision = np.median(np.linalg.norm(signals.amplitudes.overlap, axis=0))
    drift, drift_sigma = drift_deg(tomography, nucleus)
    return model.Calibration(
        spins=[system.names[k] for k in spins],
        carrier_mhz=header.carrier_mhz,
        phase_sense=tomography.instrument.senses[nucleus],
        gain=Estimate(value=np.exp(log_gain), sigma=np.exp(log_gain) * gain_sigma),
        phase_deg=Estimate(value=np.degrees(phase), sigma=np.degrees(phase_sigma)),
        time_offset_s=setting("time"),
        flip_scale=setting("flip", 1.0),
        phase_drift_deg=Estimate(value=drift, sigma=drift_sigma),
        line_width_hz=shape.width_hz,
        lorentzian=not len(shape.coefficients),
        signal_to_noise=line * precision * np.median(signals.weights[signals.channel.grid]),
        lines=[
            model.Line(offset_hz=offset_hz, ppm=header.ppm(offset_hz), spin=owner)
            for offset_hz, owner in sorted(
                zip(shape.frequencies_hz, owners, strict=True), key=lambda line: -line[0]
            )
        ],
    )
