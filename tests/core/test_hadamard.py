"""The Hadamard analysis, against the paper's appendix and against processes built by hand."""

import numpy as np
import pytest
from pytest import approx

from nmrqpt.bases import pauli
from nmrqpt.hadamard import hadamard_analysis, population_names
from nmrqpt.lindblad import lindblad_operators
from nmrqpt.superoperators import relaxation_from_lindblads, vec
from tests import paper_system

PRINTED = 1.01e-4  # one unit in the last place of the paper's matrices


@pytest.fixture(scope="module")
def paper():
    return hadamard_analysis(paper_system.relaxation())


def rate(a, b=None):
    left, right = (vec(pauli(name)) / 2 for name in (a, b or a))
    return (left.conj() @ paper_system.relaxation() @ right).real


def ladder(word):
    steps = {"+": [[0, 1], [0, 0]], "-": [[0, 0], [1, 0]]}
    return np.kron(*(steps[letter] for letter in word))


def test_times_and_rates_of_the_printed_matrices(paper):
    names = population_names(2)
    z1, z2 = names.index("ZI"), names.index("IZ")
    assert 1 / paper.transformed[[z1, z2], [z1, z2]] == approx([5.618, 5.605], abs=5e-4)
    assert paper.transformed[z1, z2] == approx(-0.0002)
    for coherences, t2_s in (("XI YI XZ YZ", 2.635), ("IX IY ZX ZY", 2.636)):
        assert 1 / np.mean([rate(name) for name in coherences.split()]) == approx(t2_s, abs=1e-3)
    assert paper.coherences[[1, 0], [2, 3]] == approx([0.2516, 0.6436], abs=PRINTED)
    rates = np.linalg.norm(lindblad_operators(paper_system.relaxation()), axis=(1, 2)) ** 2
    assert (rates[0], len(rates)) == (approx(0.4789, abs=PRINTED), 15)
    assert rates[0] / rates.sum() == approx(0.349, abs=5e-4)


def test_population_block_is_half_the_printed_one(paper):
    assert 2 * paper.populations[0] == approx([0.3301, -0.1435, -0.1617, -0.0249], abs=2e-4)
    assert 2 * paper.symmetrised[0, 1:] == approx([-0.1532, -0.1528, -0.0249], abs=2e-4)
    assert 2 * np.diag(paper.symmetrised) == approx([0.3310, 0.3315, 0.3315, 0.3310], abs=2e-4)


def test_t1_operators_of_the_paper(paper):
    assert [2 * flip.rate for flip in paper.flips] == approx([0.1528, 0.1532, 0.0252], abs=PRINTED)
    assert [(flip.spins, flip.names) for flip in paper.flips] == [
        ((0,), ("XI", "XZ", "YI", "YZ")),
        ((1,), ("IX", "IY", "ZX", "ZY")),
        ((0, 1), ("XX", "XY", "YX", "YY")),
    ]


def test_t2_operators_of_the_paper(paper):
    assert 2 * paper.non_adiabatic == approx(0.3312 * (1 - np.eye(4)), abs=PRINTED)
    assert [2 * d.rate for d in paper.dephasings] == approx([0.9560, 0.2913, 0.1721], abs=2e-4)
    meanings = [dephasing.meaning for dephasing in paper.dephasings]
    assert meanings == ["correlated", "single-quantum", "anticorrelated"]
    z1, z2 = pauli("ZI"), pauli("IZ")
    expected = [(z1 + z2) / 8**0.5, pauli("ZZ") / 2, (z1 - z2) / 8**0.5]
    assert np.array([d.operator for d in paper.dephasings]) == approx(np.array(expected), abs=0.01)
    projector = np.eye(4) - 1 / 4
    spectrum = np.linalg.eigvalsh(-projector @ paper.adiabatic @ projector)[:0:-1]
    assert [d.rate for d in paper.dephasings] == approx(spectrum)


def test_what_is_unexplained_is_the_cross_correlation(paper):
    odd = np.array([rate("ZI", "ZZ"), rate("IZ", "ZZ"), rate("XI", "XZ"), rate("IX", "ZX")])
    expected = odd**2 @ [2, 2, 4, 4] / np.linalg.norm(paper_system.relaxation()) ** 2
    assert paper.unexplained == approx(expected, rel=0.01)


def test_one_spin_follows_bloch():
    t1_s, t2_s = 4.0, 1.5
    pure = 1 / t2_s - 1 / (2 * t1_s)
    jumps = [pauli("X") / (4 * t1_s) ** 0.5, pauli("Y") / (4 * t1_s) ** 0.5]
    found = hadamard_analysis(
        relaxation_from_lindblads(np.array([*jumps, (pure / 2) ** 0.5 * pauli("Z")]))
    )
    assert found.flips[0].rate == approx(1 / (2 * t1_s)) == found.non_adiabatic[0, 1]
    assert [(d.meaning, d.rate) for d in found.dephasings] == [("one-spin", approx(pure))]
    assert found.unexplained == approx(0, abs=1e-20)


def test_an_noe_needs_zero_and_double_quantum_flips_apart():
    w0, w2 = 0.02, 0.12
    jumps = [w**0.5 * ladder(k) for w, ks in ((w0, "+- -+"), (w2, "++ --")) for k in ks.split()]
    relaxation = relaxation_from_lindblads(np.array(jumps))
    apart, pooled = (hadamard_analysis(relaxation, pooled=choice) for choice in (False, True))
    assert [(f.order, f.rate) for f in apart.flips[2:]] == [(0, approx(w0)), (2, approx(w2))]
    assert apart.unexplained == approx(0, abs=1e-20)
    assert apart.adiabatic == approx(np.zeros((4, 4)))
    assert pooled.flips[2].rate == approx((w0 + w2) / 2)
    assert pooled.dephasings[-1].rate < 0 and pooled.unexplained > 0.1


@pytest.mark.parametrize("pooled", [True, False])
def test_three_spins_give_back_the_processes_put_in(pooled):
    z = [pauli(name) for name in ("ZII", "IZI", "IIZ")]
    jumps = [0.3 * sum(z), 0.2 * (z[0] - z[1]), 0.1 * z[0] @ z[2]]
    jumps += [0.05 * pauli(a + b + c) for a in "IZ" for b in "XY" for c in "IZ"]
    found = hadamard_analysis(relaxation_from_lindblads(np.array(jumps)), pooled=pooled)
    assert [(d.meaning, d.rate) for d in found.dephasings[:3]] == [
        ("correlated", approx(0.09 * 24)),
        ("anticorrelated", approx(0.04 * 16)),
        ("multi-spin", approx(0.01 * 8)),
    ]
    assert [(f.spins, f.rate) for f in found.flips if f.rate > 1e-12] == [((1,), approx(0.02))]
    assert found.unexplained == approx(0, abs=1e-20)


@pytest.mark.parametrize("pooled", [True, False])
def test_weights_give_the_change_of_each_rate(pooled):
    jumps = np.random.default_rng(1).normal(size=(3, 4, 4, 2)) @ [1, 1j]
    step = 1e-8 * relaxation_from_lindblads(jumps)
    before, after = (
        hadamard_analysis(paper_system.relaxation() + change, pooled=pooled) for change in (0, step)
    )
    for old, new in zip(
        before.flips + before.dephasings, after.flips + after.dephasings, strict=True
    ):
        assert new.rate - old.rate == approx(np.sum(old.weights * step.real), rel=1e-4)


def test_no_relaxation_has_no_operators():
    found = hadamard_analysis(np.zeros((16, 16)))
    assert (found.lindblads.shape, found.unexplained) == ((0, 4, 4), 0)


@pytest.mark.parametrize("shape", [(9, 9), (16, 4), (16,), (1, 1), (5, 5)])
def test_other_shapes_are_refused(shape):
    with pytest.raises(ValueError, match="relaxation: expected shape"):
        hadamard_analysis(np.zeros(shape))
