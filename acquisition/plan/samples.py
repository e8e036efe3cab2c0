"""The samples that a request may stand for: its rough T1 and T2 say little about the rest of R."""

from dataclasses import dataclass

import numpy as np

from acquisition.physics import redfield
from acquisition.plan.rates import Rates
from acquisition.plan.request import Request
from nmrqpt.arrays import Array
from nmrqpt.bases import coherence_mask, pauli_names


@dataclass(frozen=True, eq=False)
class Scenario:
    """A sample and a console. relaxation: R (d², d²). sense: whether phase y acts as +y or −y."""

    relaxation: Array
    sense: int = 1


def rough_relaxation(request: Request, dipolar_share: float = 0.4) -> Array:
    """R (d², d²) with the request's T1, and its T2 unless that is too long for these T1.

    The dipolar couplings of a small molecule give `dipolar_share` of the slowest 1/T1. Random
    fields give the rest of each 1/T1, and fields along z the rest of each 1/T2.
    """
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
    return relaxation + redfield.dephasing(missing.tolist())


def prior_information(rates: Rates, scenario: Scenario, seen: Array) -> Array:
    """(p, p): what is known of R's coordinates without data, given the directions `seen` (p, k).

    Positivity keeps each within about half of the mean rate. The others come from the
    cross-correlation of a dipolar coupling with a shift anisotropy, which the fit bounds by the
    measured R[Z, ZZ]. For ordinary molecules that is a tenth of 1/T1.
    """
    measured = seen @ seen.T
    longitudinal = np.mean(rates.longitudinal @ rates.coordinates(scenario.relaxation))
    sigma, blind_sigma = np.diag(scenario.relaxation).mean() / 2, longitudinal / 10
    return np.asarray(measured / sigma**2 + (np.eye(len(seen)) - measured) / blind_sigma**2)


def scenarios(request: Request) -> list[Scenario]:
    """What a plan must serve: T1 and T2 off either way, either phase sense, a long-lived singlet.

    Three spins get two scenarios in place of four, since each costs a hundred times as much.
    """
    usual = rough_relaxation(request)
    if len(request) == 3:
        return [Scenario(1.5 * usual, 1), Scenario(usual / 1.5, -1)]
    dipolar = rough_relaxation(request, 0.85)
    return [
        Scenario(2 * usual, 1),
        Scenario(usual / 2, -1),
        Scenario(dipolar, 1),
        Scenario(usual, -1),
    ]
