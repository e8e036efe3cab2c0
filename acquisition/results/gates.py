"""States and gates in the words and units of results.json.

Every error bar is the rms change of a value over the same draws of the states' errors, so it holds
the calibration's share, and whatever bias noise gives a fidelity near 1.
"""

from dataclasses import replace
from math import isqrt

import numpy as np

from acquisition.gates.channels import (
    average_fidelity,
    chi_matrix,
    nearest_unitary,
    process_fidelity,
    rotation_angles,
)
from acquisition.gates.process import Process
from acquisition.results.tomography import Gate, Measured, MeasuredComplex, Operator, State
from nmrqpt import SIGNIFICANT_SIGMAS, Estimate
from nmrqpt.arrays import Array, dagger
from nmrqpt.bases import coefficients, hermitian_basis, pauli_names
from nmrqpt.superoperators import rotation

# A value is determined if less than this share of its weight lies on what was not measured. Strong
# coupling and imperfect pulses mix in about a hundredth.
_UNSEEN_SHARE = 0.03
# A gate has a rotation of its own only if one Kraus operator outweighs all the others.
_LEADING_WEIGHT = 0.5


def state_result(
    state: Array, errors: Array, blind: Array, equilibrium: Array, target: Array | None
) -> State:
    """state (n,), its possible errors (draws, n), and the projector (n, n) on what was not seen."""
    dimension = isqrt(len(state) + 1)
    basis, whole = hermitian_basis(dimension)[1:], bool(np.trace(blind) < 0.5)
    # From here on, the first entry is the value, and the others are what it might have been.
    cases = np.vstack([state, state + errors])
    sizes = np.linalg.norm(cases, axis=1)
    clear = whole and sizes[0] > SIGNIFICANT_SIGMAS * np.linalg.norm(errors.std(axis=0))
    matrices, fidelity, comparable = np.tensordot(cases, basis, 1), None, True
    if target is not None:
        wanted = coefficients(target).real[1:]
        seen, parts = wanted - blind @ wanted, cases - cases @ blind
        comparable = bool(seen @ seen > _UNSEEN_SHARE * wanted @ wanted)
        # Of a state that is only partly seen, that part is compared with the target's.
        scales = np.linalg.norm(seen) / np.maximum(np.linalg.norm(parts, axis=1), 1e-100)
        fidelities = cases @ wanted / np.maximum(sizes * np.linalg.norm(wanted), 1e-100)
        fidelities[0] = scales[0] * parts[0] @ seen / (seen @ seen) if comparable else 0
        fidelity = _estimate(np.clip(fidelities, -1, 1), clear)
        matrices = matrices * scales[:, None, None] + np.eye(dimension) * target.trace() / dimension
    known = [
        np.einsum("aij,ab,bij->ij", part, blind, part) <= _UNSEEN_SHARE * np.sum(part**2, axis=0)
        for part in (basis.real, basis.imag)
    ]
    names = pauli_names(dimension.bit_length() - 1)[1:]
    return State(
        fidelity=fidelity,
        size=_estimate(sizes / np.linalg.norm(equilibrium), whole),
        coefficients={
            name: _estimate(cases[:, k], blind[k, k] < _UNSEEN_SHARE)
            for k, name in enumerate(names)
        },
        density_matrix=MeasuredComplex(
            real=_measured(matrices.real, known[0] & comparable),
            imaginary=_measured(matrices.imag, known[1] & comparable),
        ),
        target=None if target is None else Operator.of(target),
    )


def gate_result(
    process: Process, target: Array | None, length_s: float | None, mean_rate: Estimate | None
) -> Gate:
    """mean_rate: the mean of R's diagonal in 1/s, if the run measured it."""
    size, whole = len(process.transfer), len(process.kraus) > 0
    dimension = isqrt(size)
    names = pauli_names(dimension.bit_length() - 1)
    cases = np.concatenate([[process.transfer], process.transfer + process.errors])
    unitaries, weights = nearest_unitary(cases)
    rotates = whole and weights[0] > _LEADING_WEIGHT
    incoherent, fidelity, average, coherent, angles = 1 - weights, None, None, None, {}
    if target is not None:
        fidelities = process_fidelity(cases, target)
        fidelity = _estimate(fidelities, whole) if whole else _partial_fidelity(process, target)
        mean = average_fidelity(fidelity.value, dimension)
        average = replace(fidelity.scaled(dimension / (dimension + 1)), value=mean)
        slips = unitaries @ dagger(target)
        costs = 1 - np.abs(np.trace(slips, axis1=1, axis2=2)) ** 2 / size
        coherent, incoherent = _estimate(costs, rotates), 1 - fidelities - costs
        by_term = np.degrees(rotation_angles(slips)).T
        angles = {name: _estimate(a, rotates) for name, a in zip(names[1:], by_term, strict=True)}
    rows, columns = (np.diag(gap) < _UNSEEN_SHARE for gap in (process.unseen, process.unprepared))
    # With a wider error bar, even the largest element there can be would not differ from zero.
    known = np.outer(rows, columns) & (SIGNIFICANT_SIGMAS * _sigma(cases) < 1)
    transfer, chi = _measured(cases, known), chi_matrix(cases)
    everywhere = np.full((size, size), whole)
    return Gate(
        fidelity=fidelity,
        average_fidelity=average,
        coherent_error=coherent,
        incoherent_error=_estimate(incoherent, rotates if target is not None else whole),
        relaxation_error=_relaxation_error(mean_rate, length_s, size),
        length_s=length_s,
        rotation_deg=angles,
        basis=names,
        transfer=transfer,
        chi=MeasuredComplex(
            real=_measured(chi.real, everywhere), imaginary=_measured(chi.imag, everywhere)
        ),
        kraus=[Operator.of(operator) for operator in process.kraus],
        target=None if target is None else Operator.of(target),
    )


def _partial_fidelity(process: Process, target: Array) -> Estimate:
    """That of the part of T that was measured. Its σ is the share of the target that was not."""
    ideal, identity = rotation(target), np.eye(target.size)
    part = (identity - process.unseen) @ ideal @ (identity - process.unprepared)
    overlap, share = (float(np.sum(part * other)) for other in (process.transfer, ideal))
    # T[0, 0] is 1 whatever the data, so on its own it says nothing.
    value = overlap / share if share > 1 + _UNSEEN_SHARE else 0.0
    return Estimate(value, max(1 - share / target.size, 0), determined=False)


def _relaxation_error(rate: Estimate | None, length_s: float | None, size: int) -> Estimate | None:
    """1 − F = (1 − 1/d²)(1 − exp(−rate · length)).

    To first order that is length · Tr R/d², whatever the pulses do meanwhile, since they only turn
    the operators into each other.
    """
    if rate is None or length_s is None:
        return None
    share, left = 1 - 1 / size, float(np.exp(-rate.value * length_s))
    return replace(rate.scaled(share * left * length_s), value=share * (1 - left))


def _sigma(cases: Array) -> Array:
    return np.asarray(np.sqrt(np.mean((cases[1:] - cases[0]) ** 2, axis=0)))


def _estimate(cases: Array, determined: object) -> Estimate:
    return Estimate(float(cases[0]), float(_sigma(cases)), determined=bool(determined))


def _measured(cases: Array, determined: Array) -> Measured:
    """Rounded far below any error bar, so that a zero by symmetry is written as one."""
    value, sigma = (part.round(14).tolist() for part in (cases[0], _sigma(cases)))
    return Measured(matrix=value, sigma=sigma, determined=determined.tolist())
