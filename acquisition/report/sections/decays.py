"""Measured points over fitted curves: the grid's kinds of spin order, and the other rows."""

from collections.abc import Iterator

import numpy as np

from acquisition.physics.spins import spin_pauli
from acquisition.report.blocks import Block, Figure, Plot, Text, Trace
from acquisition.report.rates import Rates
from acquisition.report.sections import sequences
from acquisition.results.store import Results
from nmrqpt import Propagator
from nmrqpt.arrays import Array
from nmrqpt.bases import coherence_mask
from nmrqpt.superoperators import precession, to_real

_CURVE_POINTS = 40


def blocks(results: Results) -> Iterator[Block]:
    """The grid, if there is one, and then a panel for each sequence of the other rows."""
    summary = results.summary
    if summary.tomography is not None:
        yield _grid(results, summary.tomography.refocus)
    if summary.curves:
        yield from sequences.figures(summary)
    elif summary.tomography is None:
        yield Text("These results hold neither a tomography grid nor curves of other rows.")


def _grid(results: Results, refocus: bool) -> Figure:
    """Each curve is the mean diagonal of a propagator over a few operators, less precession."""
    arrays = results.arrays
    delays_s, used = arrays["delays_s"], arrays["states_used"][..., None]
    times_s = np.concatenate([delays_s, np.linspace(0, delays_s.max(), _CURVE_POINTS)])
    coherent = precession(results.hamiltonian)[1:, 1:]
    relaxing = coherent + to_real(arrays["relaxation"])[1:, 1:]
    echo = arrays.get("echo", _ideal_echo(results.summary.relaxation.basis)) if refocus else None
    precessed, fitted = (_maps(g, times_s, echo) for g in (coherent, relaxing))
    undone = np.linalg.inv(precessed)
    diagonals = undone @ fitted
    # States are linear in the inputs, so a propagator's misfit is that of the states, unmixed.
    unmix = np.linalg.pinv(arrays["inputs"] - arrays["equilibrium"])
    misses = np.where(used, arrays["states"] - arrays["states_fitted"], 0)
    sigmas, count = np.where(used, arrays["states_sigma"], 0), len(delays_s)
    shown = np.flatnonzero(used.any(axis=(1, 2)))

    def decay(label: str, rows: Array) -> Trace:
        mean = rows.T @ rows / len(rows)
        curve = np.tensordot(diagonals, mean, 2)
        weights = unmix.T @ mean @ undone[:count]
        residual = np.sum(weights * misses, axis=(1, 2))[shown]
        sigma = np.linalg.norm(weights * sigmas, axis=(1, 2))[shown]
        points = curve[shown] + residual
        return Trace(
            label, delays_s[shown], points, sigma, residual, times_s[count:], curve[count:]
        )

    plots = [
        Plot(
            title, "delay / s", "fraction left", [decay(*g) for g in groups.items()], y_range=(0, 1)
        )
        for title, groups in _kinds_of_order(results).items()
        if groups
    ]
    return Figure(
        plots,
        "The fraction of each kind of spin order that is left after a delay, with precession "
        "taken out and thermal equilibrium subtracted. Points come from the tomography of all "
        "inputs. All curves come from the one joint fit.",
    )


def _ideal_echo(basis: list[str]) -> Array:
    """A 180° x pulse on all spins changes the sign of each Y and each Z."""
    return np.diag([(-1.0) ** (name.count("Y") + name.count("Z")) for name in basis])


def _maps(generator: Array, times_s: Array, echo: Array | None) -> Array:
    if echo is None:
        return Propagator(generator).at(times_s)
    half = Propagator(generator).at(times_s / 2)
    return np.asarray(half @ echo @ half)


def _kinds_of_order(results: Results) -> dict[str, dict[str, Array]]:
    """By panel and label, the operators (k, n) that a curve is the mean of."""
    rates, spins = Rates(results), list(results.summary.t1_s)
    basis = results.summary.relaxation.basis
    _, transitions, kite = rates.transitions

    def chosen(names: list[str]) -> Array:
        return np.array([rates.direction(name) for name in names])

    count, units = len(spins), np.eye(len(basis))
    longitudinal = {s: chosen([spin_pauli(count, "Z", k)]) for k, s in enumerate(spins)}
    transverse = {s: units[coherence_mask(count, k)[1:]] for k, s in enumerate(spins)}
    parts = np.split(transitions, np.cumsum([size for _, size in kite]))
    return {
        "Longitudinal magnetisation (T1)": longitudinal,
        "Single-quantum coherence (T2)": transverse,
        "Longitudinal spin order": {
            name: chosen([name]) for name in basis if set(name) <= set("IZ") and name.count("Z") > 1
        },
        "Multiple-quantum coherence": {
            name.removesuffix("-quantum"): rows
            for (name, _), rows in zip(kite, parts, strict=False)
            if name not in ("populations", "single-quantum")
        },
    }
