"""T1, Ramsey and echo curves of one qubit, and data whose coherence is absent or beats."""

import re

import numpy as np
import pytest
from pytest import approx
from scipy.special import chdtri

from nmrqpt import fit_counts, fit_generator
from tests.core.device import FREQUENCY, T1, T2, Device, qubit, relaxing
from tests.core.systems import X, Z
from tests.core.test_counts import ERRORS, near

T1_CURVE = ("Z-", "Z", np.linspace(0, 300, 16))
TIMES = np.linspace(0, 300, 21)


def curves(hamiltonian, t2, *wanted):
    """The counts of a qubit with T1 = 100, for each (preparation, basis, delays)."""
    rows = []
    for seed, (*setting, times) in enumerate(wanted):
        device = Device(hamiltonian, relaxing([100], [t2]), times, **ERRORS)
        rows += [row for row in device.counts(2000, seed) if list(row[1:3]) == setting]
    return rows


def from_maps(device, maps):
    return fit_generator(device.times, maps, np.zeros((2, 2)), representation="pauli")


@pytest.mark.parametrize(
    ("frequency", "t2", "times"),
    [(0.1, 20, np.arange(51.0)), (0, 80, TIMES), (0.8, 20, np.arange(2, 30, 0.5))],
    ids=["Ramsey", "echo", "a fast fringe that starts late"],
)
@pytest.mark.parametrize("with_t1", [True, False])
def test_everyday_curves_are_fitted_as_an_idle_qubit(frequency, t2, times, with_t1):
    fit = fit_counts(curves(np.pi * frequency * Z, t2, ("X+", "X", times), *[T1_CURVE] * with_t1))
    assert (fit.accepted, fit.structure) == (True, "idle") and "The results assume" in str(fit)
    assert near(fit.t2(), t2) and fit.t2().sigma < 0.05 * t2
    assert near(fit.t1(), 100) and fit.t1().sigma < 3 if with_t1 else not fit.t1().determined
    found = fit.qubit_frequency()
    assert near(found, np.sign(found.value) * frequency) if frequency else not found.determined


def test_the_same_curves_as_entries_of_transfer_matrices():
    device = qubit(TIMES)
    fit = from_maps(device, np.where(np.diag([1, 1, 0, 1]), device.transfer_matrices(0.01), np.nan))
    assert fit.structure == "idle" and near(fit.t1(), T1) and near(fit.t2(), T2)


def test_a_drive_in_the_first_guess_is_refined():
    fit = fit_counts(curves(0.3 * X, 20, ("Z+", "Z", np.arange(41.0))), 0.29 * X)
    assert fit.accepted and fit.frequency(1).value == approx(0.6, rel=0.01)


@pytest.mark.parametrize("kind", ["propagators", "T1 and Ramsey"])
def test_no_coherence_is_named_and_leaves_t1(kind):
    device = qubit(TIMES, memory=np.zeros_like, **ERRORS)
    if kind == "propagators":
        fit = from_maps(device, device.transfer_matrices(0.02))
    else:
        fit = fit_counts(device.counts(keep=lambda *setting: setting in {("Z-", "Z"), ("X+", "X")}))
    assert not fit.accepted and "no coherence, not even at zero delay" in str(fit)
    assert "Add " not in str(fit) and "alias" not in str(fit)
    assert near(fit.t1(), T1) and not fit.t2().determined and not fit.qubit_frequency().determined
    errors = fit.spam.preparation + fit.spam.zero_read_as_one + fit.spam.one_read_as_zero
    assert all(0 <= each.value < 0.2 and each.sigma < 0.2 for each in errors)


def test_coherence_that_is_gone_by_the_first_delay_gives_no_frequency():
    device = qubit(TIMES, memory=lambda t: np.exp(-t))
    fits = [from_maps(device, device.transfer_matrices(0.02, seed)) for seed in range(6)]
    assert not any(fit.qubit_frequency().determined or "no coherence" in str(fit) for fit in fits)


@pytest.mark.parametrize(("middle", "bases"), [(FREQUENCY, "X"), (FREQUENCY, "XY"), (0, "XYZ")])
def test_a_beat_is_named_with_its_frequencies(middle, bases):
    rows = []
    for offset, shots in ((-0.004, 700), (0.004, 300)):
        device = Device(np.pi * (middle + offset) * Z, relaxing([T1], [T2]), TIMES, **ERRORS)
        rows += device.counts(shots, keep=lambda state, basis: state == "X+" and basis in bases)
    text = str(fit_counts(rows))
    found = re.search(r"two frequencies, (\S+) and (\S+)", text).groups()
    assert np.float64(found) == approx([middle - 0.004, middle + 0.004], abs=4e-4)
    assert "Add a zero delay" not in text and ("both X and Y" not in text or bases == "X")


def test_a_gaussian_decay_is_no_beat():
    device = qubit(TIMES, memory=lambda t: np.exp(-((t / 120) ** 2)), **ERRORS)
    fit = fit_counts(device.counts(keep=lambda state, basis: state == "X+" and basis != "Z"))
    assert not fit.accepted and "two frequencies" not in str(fit)


def test_auto_takes_the_wider_structure_if_only_that_fits():
    """With σ set so that the narrow fit has p = 0.0005, and the general one a little more."""
    device = qubit()
    maps = device.transfer_matrices(0.01, seed=10)

    def fitted(structure, sigma):
        return fit_generator(device.times, maps, device.hamiltonian, structure, sigma, spam=False)

    narrow = fitted("thermal", 0.01)
    sigma = 0.01 * np.sqrt(narrow.chi2 / chdtri(narrow.dof, 5e-4))
    narrow, chosen = fitted("thermal", sigma), fitted("auto", sigma)
    assert (narrow.accepted, narrow.time_independent) == (False, True)
    assert chosen.accepted and "the data reject thermal, but not general" in chosen.reason
