"""A fit to a file of propagators, as strict JSON and as a few lines of text."""

import math
import textwrap
from dataclasses import replace
from typing import Any

import numpy as np

from acquisition.common.rounding import with_error
from acquisition.qubits.propagator_file import PropagatorFile
from nmrqpt import Estimate, Fit
from nmrqpt.bases import coefficients, coherence_mask, hermitian_basis, spin_count

_LABEL_WIDTH = 11
_SHOWN_LINDBLADS = 4
_SHOWN_TERMS = 4
_SHOWN_FREQUENCIES = 7


def as_json(fit: Fit, source: PropagatorFile) -> dict[str, Any]:
    """Every result. A number that does not exist is null."""
    dimension = len(fit.hamiltonian)
    document = {
        "format": 1,
        "time_unit": source.unit or None,
        "accepted": fit.accepted,
        "converged": fit.converged,
        "time_independent": fit.time_independent,
        "structure": fit.structure,
        "reason": fit.reason,
        "goodness": {
            "chi2": fit.chi2,
            "dof": fit.dof,
            "reduced_chi2": fit.reduced_chi2,
            "p_value": fit.p_value,
            "times": fit.times,
            "residual_by_delay": fit.residual_by_delay,
            "noise": fit.noise,
            "noise_source": source.noise_source,
        },
        "lifetimes": {name: _lifetime(rate) for name, rate in _named_rates(fit).items()},
        "frequencies": [fit.frequency(level) for level in range(1, dimension)],
        "hamiltonian": {
            "real": fit.hamiltonian.real,
            "imag": fit.hamiltonian.imag,
            "sigma": fit.hamiltonian_sigma,
        },
        "relaxation": {
            "basis": fit.basis,
            "matrix": fit.matrix,
            "sigma": fit.sigma,
            "determined": fit.determined,
        },
        "lindblads": [
            {
                "rate": rate,
                "share": share,
                "coefficients": {name: [c.real, c.imag] for name, c in _terms(fit, jump).items()},
            }
            for jump, (rate, share) in zip(fit.lindblads, fit.lindblad_rates(), strict=True)
        ],
        "notes": fit.notes,
        "warnings": [{"code": each.code, "message": each.message} for each in source.notices],
    }
    return {key: _plain(value) for key, value in document.items()}


def as_text(fit: Fit, source: PropagatorFile, width: int) -> str:
    """The verdict, then the rates, frequencies and leading Lindblad operators."""
    per = f"/{source.unit}" if source.unit else ""
    rows = [(line[:_LABEL_WIDTH], line[_LABEL_WIDTH:]) for line in str(fit).splitlines()]
    rows.insert(3, ("Noise", f"from {source.noise_source}"))
    rows.append(("", ""))
    for name, rate in _named_rates(fit).items():
        lifetime = _lifetime(rate)
        text = f"rate {_shown(rate, per)}"
        rows.append((name, f"{_shown(lifetime, source.unit)}, {text}" if lifetime else text))
    for level in range(1, min(len(fit.hamiltonian), _SHOWN_FREQUENCIES + 1)):
        rows.append((f"E{level} − E0", _shown(fit.frequency(level), f"rad{per}")))
    rates = fit.lindblad_rates()
    shown = [(k, rate, share) for k, (rate, share) in enumerate(rates) if share.value >= 0.005]
    for k, rate, share in shown[:_SHOWN_LINDBLADS]:
        operator = _spelled(_terms(fit, fit.lindblads[k]))
        rows.append((f"L{k + 1}", f"{operator}: {100 * share.value:.0f} %, {_shown(rate, per)}"))
    if len(shown) > _SHOWN_LINDBLADS:
        rows.append(("", f"and {len(shown) - _SHOWN_LINDBLADS} smaller ones; see --json"))
    return "\n".join(
        textwrap.fill(
            text,
            max(width, 40),
            initial_indent=label.ljust(_LABEL_WIDTH),
            subsequent_indent=" " * _LABEL_WIDTH,
        )
        for label, text in rows
    )


def _named_rates(fit: Fit) -> dict[str, Estimate]:
    """1/T1 and 1/T2 of each qubit, or for other dimensions R's diagonal."""
    names = fit.basis
    spins = spin_count(len(fit.hamiltonian))
    if not spins:
        operators = zip(names[1:], hermitian_basis(len(fit.hamiltonian))[1:], strict=True)
        return {f"T[{name}]": fit.rate(operator) for name, operator in operators}
    rates = {}
    for spin in range(spins):
        suffix = f"[{spin + 1}]" if spins > 1 else ""
        coherences = coherence_mask(spins, spin)
        rates[f"T1{suffix}"] = fit.rate(("I" * spin + "Z").ljust(spins, "I"))
        rates[f"T2{suffix}"] = fit.weighted_rate(np.diag(coherences / coherences.sum()))
    return rates


def _lifetime(rate: Estimate) -> Estimate | None:
    """1/rate, unless the rate is so near zero that its inverse has no error bar."""
    if not rate.value > 3 * rate.sigma:
        return None
    slope = rate.value**-2
    return replace(
        rate,
        value=1 / rate.value,
        sigma=rate.sigma * slope,
        sigma_range=rate.sigma_range * slope,
        sigma_bootstrap=rate.sigma_bootstrap and rate.sigma_bootstrap * slope,
    )


def _shown(estimate: Estimate, unit: str) -> str:
    text = with_error(estimate.value, estimate.sigma, unit)
    if estimate.sigma_bootstrap is not None:
        text += f" (bootstrap ± {estimate.sigma_bootstrap:.2g})"
    return text if estimate.determined else f"{text} (not determined)"


def _terms(fit: Fit, operator: Any) -> dict[str, complex]:
    """The coefficients of a Lindblad operator on the orthonormal basis, less those that vanish."""
    weights = coefficients(operator)
    floor = 1e-9 * np.abs(weights).max()
    return {name: c for name, c in zip(fit.basis, weights.tolist(), strict=True) if abs(c) > floor}


def _spelled(terms: dict[str, complex]) -> str:
    """The direction of an operator up to a phase, such as `0.71 X + 0.71i Y`."""
    norm = math.hypot(*map(abs, terms.values()))
    leading = next(c for c in terms.values() if abs(c) > 0.8 * max(map(abs, terms.values())))
    terms = {name: c * abs(leading) / leading for name, c in terms.items()}
    parts = [
        (value / norm, f"{mark} {name}")
        for name, coefficient in terms.items()
        for value, mark in ((coefficient.real, ""), (coefficient.imag, "i"))
        if abs(value) >= 0.05 * norm
    ]
    parts.sort(key=lambda part: -round(abs(part[0]), 1))
    words = [f"{'+−'[value < 0]} {abs(value):.2f}{name}" for value, name in parts[:_SHOWN_TERMS]]
    return " ".join(words + ["+ …"] * (len(parts) > _SHOWN_TERMS)).removeprefix("+ ")


def _plain(value: Any) -> Any:
    if isinstance(value, Estimate):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
