"""The lifetime of singlet order. It is read from R itself, and assumes no mechanism."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from acquisition.physics.spins import SpinSystem, spin_pauli
from nmrqpt import Estimate, Fit
from nmrqpt.arrays import Array


def singlet_orders(fit: Fit, system: SpinSystem) -> dict[str, tuple[tuple[int, int], Array]]:
    """By the name of each pair of like spins: the pair, and W (d², d²) with Σ W · R = R[S, S]."""
    found = {}
    for a, b in combinations(range(len(system)), 2):
        if system.nuclei[a] == system.nuclei[b]:
            order = np.isin(fit.basis, [spin_pauli(len(system), axis, a, b) for axis in "XYZ"])
            found[f"{system.names[a]}-{system.names[b]}"] = (a, b), np.outer(order, order) / 3
    return found


def singlet_lifetimes(
    fit: Fit, system: SpinSystem, locked: bool
) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
    """For each pair of like spins, 1/R[S, S] with S ∝ XX + YY + ZZ, and its ratio to T1.

    T1 is that of the two spins' mean rate. Free evolution mixes S with faster operators, so
    unless a spin lock was acquired both are marked as not determined: they are only bounded.
    """
    count, lifetimes, ratios = len(system), {}, {}
    units = dict(zip(fit.basis, np.eye(len(fit.basis)), strict=True))
    for name, ((a, b), singlet) in singlet_orders(fit, system).items():
        longitudinal = np.diag(np.mean([units[spin_pauli(count, "Z", k)] for k in (a, b)], axis=0))
        lifetime = fit.weighted_rate(singlet).reciprocal()
        ratio = lifetime.value * fit.weighted_rate(longitudinal).value
        change = fit.weighted_rate(lifetime.value * (longitudinal - ratio * singlet))
        determined = locked and lifetime.determined
        lifetimes[name] = replace(lifetime, determined=determined)
        ratios[name] = replace(change, value=ratio, determined=determined)
    return lifetimes, ratios
