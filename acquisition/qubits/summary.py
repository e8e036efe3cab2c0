"""A fit to a file of counts or propagators, as strict JSON and as a few lines of text."""

import math
import textwrap
from dataclasses import asdict, is_dataclass
from itertools import combinations
from typing import Any

import numpy as np

from acquisition.common.rounding import with_error
from acquisition.qubits.source import Source
from nmrqpt import Estimate, Fit
from nmrqpt.bases import coefficients, spell_operator, spin_count

_LABEL_WIDTH = 11
_SHOWN_LINDBLADS = 4
_SHOWN_TERMS = 4
_SHOWN_LEVELS = 7
_SMALLEST_SHARE = 0.005  # a smaller one would be printed as 0 %
_SECONDS = {"s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_HERTZ = {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3, "Hz": 1}
# A term of H that mixes |0⟩ and |1⟩ is worth a line from this many σ on. Three qubits have 56.
_CLEAR_SIGMAS = 5

Row = tuple[str, str]


def as_json(fit: Fit, source: Source) -> dict[str, Any]:
    """Every result. A number that does not exist is null."""
    dimension, qubits = len(fit.hamiltonian), _qubits(fit)
    assert fit.spam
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
            "parts": [
                asdict(part) | {"qubits": [k + 1 for k in part.qubits]} for part in fit.parts
            ],
        },
        "lifetimes": {
            name: rate.reciprocal() if rate.clear_of_zero or not fit.accepted else None
            for name, (rate, _) in _named_rates(fit).items()
        },
        "qubit_frequencies": [fit.qubit_frequency(k) for k in qubits],
        "zz": {f"{j + 1}-{k + 1}": fit.zz(j, k) for j, k in combinations(qubits, 2)},
        "frequencies": [fit.frequency(level) for level in range(1, dimension)],
        "spam": {
            name: getattr(fit.spam, name)
            for name in ("parts", "total", "preparation", "zero_read_as_one", "one_read_as_zero")
        },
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
            "gauge": fit.spam.gauge,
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


def as_text(fit: Fit, source: Source, width: int) -> str:
    """The verdict, then lifetimes, frequencies, errors of the apparatus and Lindblad operators."""
    rows = [(line[:_LABEL_WIDTH], line[_LABEL_WIDTH:]) for line in str(fit).splitlines()]
    rows.insert(3, ("Noise", f"from {source.noise_source}"))
    rows.append(("", ""))
    for name, (rate, misfit) in _named_rates(fit).items():
        text = lifetime_text(rate, source.unit)
        if rate.clear_of_zero or rate.determined:
            text += f", rate {_shown(rate, _per(source.unit))}"
        rows.append((name, _flagged(text, misfit)))
    rows += _frequency_rows(fit, source.unit) + _spam_rows(fit) + _lindblad_rows(fit, source.unit)
    return "\n".join(
        textwrap.fill(
            text,
            max(width, 40),
            initial_indent=label.ljust(_LABEL_WIDTH),
            subsequent_indent=" " * _LABEL_WIDTH,
        )
        for label, text in rows
    )


def lifetime_text(rate: Estimate, unit: str) -> str:
    """1/rate with its error bar, or what can be said if the rate is within 3 σ of zero."""
    if rate.clear_of_zero:
        return _shown(rate.reciprocal(), unit)
    if rate.determined:
        return f"above {1 / (max(rate.value, 0) + 3 * rate.sigma):.2g} {unit}".strip()
    return "not determined"


def rests_on_misfit(fit: Fit, qubit: int, transverse: bool) -> bool:
    """Whether the fit is rejected, and this qubit's coherences or populations are not cleared."""
    read = (qubit,) if transverse else ()
    return bool(fit.parts) and not any(part.sound and part.qubits == read for part in fit.parts)


def _qubits(fit: Fit) -> range:
    return range(spin_count(len(fit.hamiltonian)) or 0)


def _numbered(name: str, qubit: int, fit: Fit) -> str:
    return f"{name}[{qubit + 1}]" if len(_qubits(fit)) > 1 else name


def _named_rates(fit: Fit) -> dict[str, tuple[Estimate, bool]]:
    """1/T1 and 1/T2 of each qubit, or else R's diagonal; each with `rests_on_misfit`."""
    if not _qubits(fit):
        return {
            f"T[{name}]": (fit.rate(name), rests_on_misfit(fit, 0, name[0] != "Z"))
            for name in fit.basis[1:]
        }
    rates = {}
    for k in _qubits(fit):
        rates[_numbered("T1", k, fit)] = fit.r1(k), rests_on_misfit(fit, k, False)
        rates[_numbered("T2", k, fit)] = fit.r2(k), rests_on_misfit(fit, k, True)
    return rates


def _frequency_rows(fit: Fit, unit: str) -> list[Row]:
    """Each qubit's frequency and each pair's ZZ. Where those are not all of H, also its levels."""
    qubits = _qubits(fit)
    misfits = [rests_on_misfit(fit, k, True) for k in qubits]
    rows = [
        (_numbered("Freq", k, fit), _flagged(_cycles(fit.qubit_frequency(k), unit), misfits[k]))
        for k in qubits
    ]
    rows += [
        (f"ZZ[{j + 1}-{k + 1}]", _flagged(_cycles(fit.zz(j, k), unit), misfits[j] and misfits[k]))
        for j, k in combinations(qubits, 2)
    ]
    others = {}
    for name in fit.basis[1:] if qubits else ():
        if "X" in name or "Y" in name or name.count("Z") > 2:
            term = fit.hamiltonian_term(name)
            if abs(term.value) > _CLEAR_SIGMAS * term.sigma:
                others[name] = term.value
    if others:
        rows.append(("Also in H", f"{spell_operator(others, _SHOWN_TERMS)} rad{_per(unit)}"))
    if others or not qubits:
        for level in range(1, min(len(fit.hamiltonian), _SHOWN_LEVELS + 1)):
            rows.append((f"E{level} − E0", _shown(fit.frequency(level), f"rad{_per(unit)}")))
    return rows


def _cycles(frequency: Estimate, unit: str) -> str:
    if not frequency.determined:
        return "not determined"
    if not unit:
        return _shown(frequency, "cycles per unit of time")
    size_hz = max(abs(frequency.value), frequency.sigma) / _SECONDS[unit]
    name = next((name for name, hertz in _HERTZ.items() if size_hz >= hertz), "Hz")
    return _shown(frequency.scaled(1 / _SECONDS[unit] / _HERTZ[name]), name)


def _spam_rows(fit: Fit) -> list[Row]:
    spam = fit.spam
    if not (spam and spam.parts):
        return []
    rows = []
    for k, estimates in enumerate(
        zip(spam.preparation, spam.zero_read_as_one, spam.one_read_as_zero, strict=True)
    ):
        wrong, up, down = (with_error(100 * x.value, 100 * x.sigma, "%") for x in estimates)
        misread = f"0 read as 1 {up}, 1 read as 0 {down}" if _qubits(fit) else f"misread {up}"
        rows.append((_numbered("Errors", k, fit), f"wrong state {wrong}, {misread}"))
    entries = [f"R[{fit.basis[a]}, {fit.basis[b]}]" for a, b in np.argwhere(spam.gauge)]
    if len(entries) > _SHOWN_TERMS:
        entries[_SHOWN_TERMS - 1 :] = [f"{len(entries) - _SHOWN_TERMS + 1} more entries"]
    if entries or not all(each.determined for each in spam.preparation):
        text = "errors of preparation and of readout can hardly be told apart"
        if entries:
            text += f"; that dominates the error bar of {', '.join(entries)}"
        rows.append(("Gauge", text))
    return rows


def _lindblad_rows(fit: Fit, unit: str) -> list[Row]:
    rates = [pair for pair in fit.lindblad_rates() if pair[1].value >= _SMALLEST_SHARE]
    rows = []
    for k, (rate, share) in enumerate(rates[:_SHOWN_LINDBLADS]):
        operator = spell_operator(
            _direction(_terms(fit, fit.lindblads[k])), _SHOWN_TERMS, decimals=2
        )
        text = f"{operator}: {100 * share.value:.0f} %, {_shown(rate, _per(unit))}"
        if not rate.determined:  # nor, then, is the operator
            text = "not determined"
        rows.append((f"L{k + 1}", text))
    if len(rates) > _SHOWN_LINDBLADS:
        rows.append(("", f"and {len(rates) - _SHOWN_LINDBLADS} smaller; see --json"))
    return rows


def _per(unit: str) -> str:
    return f"/{unit}" if unit else ""


def _flagged(text: str, misfit: bool) -> str:
    return f"{text}; MISFIT" if misfit else text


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


def _direction(terms: dict[str, complex]) -> dict[str, complex]:
    """Normalised, with the first large term real, so that noise does not pick X + iY or Y − iX."""
    largest = max(map(abs, terms.values()))
    leading = next(c for c in terms.values() if abs(c) > 0.8 * largest)
    factor = abs(leading) / leading / math.hypot(*map(abs, terms.values()))
    return {name: c * factor for name, c in terms.items()}


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
