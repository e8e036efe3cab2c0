"""The samples that a request may stand for: its rough T1 and T2 say little about the rest of R."""

from dataclasses import dataclass

import numpy as np

from acquisition.physics import redfield
from acquisition.plan.rates import Rates
from acquisition.plan.request import Request
from nmrqpt.arrays import Array
from nmrqpt.bases import coherence_mask, pauli_names

# The bound on R[Z, XX + YY] for an ordinary shift anisotropy, as a share of 1/T1.
_FLIP_FLOP_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Scenario:
    """A sample and a console. relaxation: R (d², d²). sense: whether phase y acts as +y or −y."""

    relaxation: Array
    sense: int = 1


def rough_relaxation(request: Request, long_singlet: bool = False) -> Array:
    """R (d², d²) with the request's T1, and its T2 unless that is too long for these T1.

    The dipolar couplings of a small molecule give a share of the slowest 1/T1. Random fields give
    the rest of each 1/T1, and fields along z the rest of each 1/T2.

    long_singlet: the share is 85 % in place of 40 %, and all spins feel the same field along z.
        Singlet order then lives for more than 3 T1.
    """
    dipolar_share, correlation = (0.85, 1.0) if long_singlet else (0.4, 0.0)
    count, names = len(request), pauli_names(len(request))
    longitudinal = [names.index("I" * k + "Z" + "I" * (count - k - 1)) for k in range(count)]
    relaxation = np.zeros((4**count, 4**count))
    for pair in request.pairs:
        terms = redfield.spectral_terms(request.nuclei, request.mhz, pair, pair)
        dipolar = np.sum([matrix for _, matrix in terms], axis=0)
        rate_per_s = dipolar_share / max(request.t1_s) / (count - 1)
        relaxation += rate_per_s * dipolar / np.diag(dipolar)[longitudinal[pair[0]]]
    missing = 1 / np.array(request.t1_s) - np.diag(relaxation)[longitudinal]
    relaxation += redfield.random_fields(request.nuclei, missing.tolist())
    transverse = [np.diag(relaxation)[coherence_mask(count, k)].mean() for k in range(count)]
    missing = np.maximum(1 / np.array(request.t2_s) - transverse, 0)
    return relaxation + redfield.dephasing(missing.tolist(), correlation)


def prior_information(rates: Rates, scenario: Scenario) -> Array:
    """(p, p): what the fit knows of R's coordinates without data.

    Positivity keeps each within about half of the mean rate. The theory of liquids bounds
    R[Z, XX + YY] of like spins by the measured R[Z, ZZ].
    """
    sigma = np.diag(scenario.relaxation).mean() / 2
    information = np.eye(len(rates.directions)) / sigma**2
    longitudinal = rates.longitudinal @ rates.coordinates(scenario.relaxation)
    for pair in rates.request.like_pairs:
        for spin in pair:
            bound = rates.flip_flop(spin, *pair) / (_FLIP_FLOP_SHARE * longitudinal[spin])
            information += np.outer(bound, bound)
    return np.asarray(information)


def scenarios(request: Request) -> list[Scenario]:
    """What a plan must serve: T1 and T2 off either way, either phase sense, a long-lived singlet.

    Three spins get two scenarios in place of four, since each costs a hundred times as much.
    """
    usual = rough_relaxation(request)
    if len(request) == 3:
        return [Scenario(1.5 * usual, 1), Scenario(usual / 1.5, -1)]
    return [
        Scenario(2 * usual, 1),
        Scenario(usual / 2, -1),
        Scenario(rough_relaxation(request, long_singlet=True), 1),
        Scenario(usual, -1),
    ]
