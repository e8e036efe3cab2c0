"""Redfield's R against the closed forms of Solomon, Abragam and Goldman."""

import doctest

import numpy as np
import pytest
from pytest import approx

from acquisition.physics import redfield
from acquisition.physics.redfield import Anisotropy, dephasing, random_fields, tumbling
from nmrqpt.bases import pauli_names
from nmrqpt.lindblad import projected_choi
from nmrqpt.superoperators import from_real

MHZ = 500.0
GAMMAS = {"1H": 1.0, "13C": 0.25150, "15N": -0.10140}
TIMES_S = [1e-12, 3e-10, 5e-9]


def entry(r, a, b=None):
    names = pauli_names(len(a))
    return r[names.index(a), names.index(b or a)]


def density(tau):
    return lambda omega: tau / (1 + (omega * tau) ** 2)


def larmor(nucleus):
    return 2e6 * np.pi * MHZ * GAMMAS[nucleus]


def coupling(nucleus, distance):
    """To a proton."""
    return 2 * np.pi * 120.12e3 * GAMMAS[nucleus] / distance**3


@pytest.mark.parametrize("tau", TIMES_S)
@pytest.mark.parametrize("partner", GAMMAS)
def test_a_dipolar_pair(partner, tau):
    r = tumbling(["1H", partner], MHZ, tau, [(0, 0, 0), (0.6, 0, 0.8)])
    j, b2, w1, w2 = density(tau), coupling(partner, 1.0) ** 2, larmor("1H"), larmor(partner)
    minus, plus = j(w1 - w2), j(w1 + w2)
    assert entry(r, "ZI") == approx(b2 / 10 * (minus + 3 * j(w1) + 6 * plus), rel=3e-4)
    assert entry(r, "ZI", "IZ") == approx(b2 / 10 * (6 * plus - minus), rel=3e-4)
    in_phase = b2 / 20 * (4 * j(0) + minus + 3 * j(w1) + 6 * j(w2) + 6 * plus)
    assert entry(r, "XI") == approx(in_phase, rel=3e-4)
    transverse = b2 / 10 * (2 * j(0) + 3 * j(w1)) if partner == "1H" else 0
    assert entry(r, "XI", "IX") == approx(transverse, rel=3e-4, abs=1e-12)


@pytest.mark.parametrize("tau", TIMES_S)
def test_a_shift_anisotropy(tau):
    r = tumbling(["1H"], MHZ, tau, [(0, 0, 0)], [Anisotropy(0, 20, (1, 2, 3))])
    j, w = density(tau), larmor("1H")
    assert entry(r, "Z") == approx(2 / 15 * (20e-6 * w) ** 2 * j(w))
    assert entry(r, "X") == approx((20e-6 * w) ** 2 / 45 * (4 * j(0) + 3 * j(w)))


@pytest.mark.parametrize("degrees", [0, 20, 54.7356, 90])
def test_the_cross_correlation_of_an_amide(degrees):
    """η_z = 2/5 b D P₂ J(ω), and η_xy = b D P₂ (4J(0) + 3J(ω))/15."""
    tau, angle = 4e-9, np.radians(degrees)
    shift = Anisotropy(1, -160, (np.sin(angle), 0, np.cos(angle)))
    r = tumbling(["1H", "15N"], MHZ, tau, [(0, 0, 0), (0, 0, 1.02)], [shift])
    j, w = density(tau), larmor("15N")
    size = coupling("15N", 1.02) * -160e-6 * w * (3 * np.cos(angle) ** 2 - 1) / 2
    assert entry(r, "IZ", "ZZ") == approx(2 / 5 * size * j(w), rel=3e-4, abs=1e-5)
    assert entry(r, "IX", "ZX") == approx(size / 15 * (4 * j(0) + 3 * j(w)), rel=3e-4, abs=1e-5)


def test_two_bonds_to_one_carbon_are_cross_correlated():
    """R[Cz, 4HzHzCz] = 3/5 b² P₂(cos θ) J(ω), and P₂ is −1/3 at the tetrahedral angle."""
    corners = np.array([(1, 1, 1), (1, -1, -1), (0, 0, 0)]) * 1.09 / np.sqrt(3)
    r = tumbling(["1H", "1H", "13C"], MHZ, 1e-10, corners)
    expected = -(coupling("13C", 1.09) ** 2) / 5 * density(1e-10)(larmor("13C"))
    assert entry(r, "IIZ", "ZZZ") == approx(expected, rel=3e-4)
    assert np.linalg.eigvalsh(projected_choi(from_real(r)))[0] > -1e-12


def test_singlet_order_feels_only_the_uncorrelated_fields():
    singlet = np.isin(pauli_names(2), ["XX", "YY", "ZZ"]) / np.sqrt(3)
    dipolar = tumbling(["1H", "1H"], MHZ, 3e-10, [(0, 0, 0), (0, 0, 1.8)])
    fields = random_fields(["1H", "1H"], [0.3, 0.3], correlation=0.7)
    assert singlet @ (dipolar + fields) @ singlet == approx(2 * (1 - 0.7) * 0.3)
    assert (entry(fields, "ZI"), entry(fields, "XI")) == approx((0.3, 0.3))


def test_a_common_field_along_z_spares_zero_quantum_coherence():
    r = dephasing([0.2, 0.2], correlation=1)
    assert (entry(r, "ZI"), entry(r, "XI"), entry(r, "XZ")) == approx((0, 0.2, 0.2))
    assert entry(r, "XX") + entry(r, "XX", "YY") == approx(0)
    assert entry(r, "XX") - entry(r, "XX", "YY") == approx(0.8)


def test_the_example():
    assert doctest.testmod(redfield) == (0, 2)
