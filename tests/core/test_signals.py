"""Which structure `fit_signals` chooses, for data that see every entry of R directly."""

import numpy as np
import pytest

from nmrqpt import Knowledge, fit_signals
from nmrqpt.bases import pauli
from nmrqpt.superoperators import precession, to_real
from tests.core.systems import LOWER, jumps, on

HAMILTONIAN = np.pi * (80 * pauli("ZI") - 80 * pauli("IZ") + 3 * pauli("ZZ"))
FIRST, SECOND = np.array([1, 1, -1, -1]), np.array([1, -1, 1, -1])
LIKE, UNLIKE = np.array([FIRST + SECOND]), np.array([FIRST, SECOND])
# Fields at each spin alone. Since J splits the lines, even they have a part that is not secular.
LOCAL = to_real(jumps(*(0.2 * on(pauli(axis), k, 2) for axis in "XYZ" for k in (0, 1))))
DEPHASING = to_real(jumps(0.2 * pauli("ZI"), 0.2 * pauli("IZ")))
# A field that turns the second spin 90° ahead of the first, as none does in a liquid.
TWISTED = on(LOWER, 0, 2) + 1j * on(LOWER, 1, 2)
TWIST = to_real(jumps(0.1 * TWISTED, 0.1 * TWISTED.conj().T))


class Entries:
    """G itself, with this noise on each entry."""

    times, count, nuisance, sigma = np.array([1.0]), 256, np.zeros(0), 1e-3

    def __init__(self, relaxation):
        noise = np.random.default_rng(0).normal(0, self.sigma, (16, 16))
        self.measured = precession(HAMILTONIAN) + relaxation + noise

    def residuals(self, generator, nuisance):
        return (self.measured - generator).ravel() / self.sigma

    def normal_equations(self, generator, directions, nuisance):
        slopes = directions.reshape(len(directions), -1) / self.sigma
        return slopes @ slopes.T, slopes @ self.residuals(generator, nuisance)


def chosen(relaxation, axial=LIKE, bounds=(), **options):
    knowledge = Knowledge(
        HAMILTONIAN, np.array([0.01 * pauli("ZI")]), axial, None, np.array(bounds)
    )
    return fit_signals(Entries(relaxation), knowledge, LOCAL, **options)


@pytest.mark.parametrize(
    ("relaxation", "driven", "structure"),
    [(DEPHASING, False, "secular"), (DEPHASING, True, "liquid"), (LOCAL, False, "liquid")],
)
def test_without_a_drive_only_the_secular_part_is_fitted_if_it_will_do(
    relaxation, driven, structure
):
    fit = chosen(relaxation, driven=driven)
    assert (fit.structure, fit.accepted) == (structure, True)


def test_a_bound_that_the_secular_part_would_strain_keeps_the_rest():
    weights = np.zeros((16, 16))
    weights[4, 4] = 1 / DEPHASING[4, 4]
    structures = [chosen(DEPHASING, bounds=[k * weights], driven=False).structure for k in (0.3, 1)]
    assert structures == ["secular", "liquid"]


def test_a_liquids_symmetry_is_given_up_only_for_more_than_the_model_could_miss():
    gain = np.sum(TWIST**2) / Entries.sigma**2
    assert chosen(LOCAL + TWIST).structure == "kite"
    assert chosen(LOCAL + TWIST, negligible_chi2=gain).structure == "liquid"


def test_under_a_drive_no_structure_exchanges_coherence_between_unlike_spins():
    driven, free = (chosen(LOCAL + TWIST, UNLIKE, driven=driven) for driven in (True, False))
    assert driven.rate("XZ", "ZY").value == pytest.approx(0, abs=1e-9)
    assert free.rate("XZ", "ZY").value == pytest.approx(-0.02, abs=2 * Entries.sigma)


class Inexact(Entries):
    """Its slope is off by half a σ, and rounding error makes every step look like a tiny gain."""

    evaluations = 0

    def residuals(self, generator, nuisance):
        self.evaluations += 1
        return super().residuals(generator, nuisance) * (1 - 1e-9 * self.evaluations)

    def normal_equations(self, generator, directions, nuisance):
        fisher, slope = super().normal_equations(generator, directions, nuisance)
        return fisher, slope + 0.5 * fisher[0] / fisher[0, 0] ** 0.5


def test_a_fit_that_stalls_within_one_sigma_has_converged():
    data, knowledge = Inexact(LOCAL), Knowledge(HAMILTONIAN, np.array([0.01 * pauli("ZI")]), LIKE)
    fit = fit_signals(data, knowledge, chosen(LOCAL).matrix, structure="liquid")
    assert fit.converged and data.evaluations < 100


def test_a_rival_is_given_up_only_if_it_cannot_come_near():
    class Curved(Entries):
        """exp(G) in place of G takes several steps to fit."""

        def residuals(self, generator, nuisance):
            return (np.exp(3 * relaxing(self.measured)) - np.exp(3 * relaxing(generator))) / 3e-3

        def normal_equations(self, generator, directions, nuisance):
            steps.append(generator)
            slopes = relaxing(directions) * np.exp(3 * relaxing(generator)) / 1e-3
            return slopes @ slopes.T, slopes @ self.residuals(generator, nuisance)

    def relaxing(generator):
        return ((generator + generator.swapaxes(-1, -2)) / 2).reshape(*generator.shape[:-2], -1)

    def fitted(data, **options):
        steps.clear()
        known = Knowledge(HAMILTONIAN, np.array([0.01 * pauli("ZI")]), LIKE)
        fit = fit_signals(Curved(data), known, 5 * LOCAL, None, "liquid", tolerance=1e-9, **options)
        return fit, len(steps)

    steps = []
    sound = fitted(LOCAL)[0]
    assert fitted(LOCAL, give_up_chi2=sound.chi2 + 1)[0].chi2 == sound.chi2
    (whole, many), (given_up, few) = (fitted(LOCAL + TWIST, give_up_chi2=x) for x in (np.inf, 300))
    assert whole.chi2 > 1000 and few < many and not given_up.converged
