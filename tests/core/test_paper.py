"""The paper's procedure, against the figures that follow from its printed matrices."""

import numpy as np
import pytest
from pytest import approx

from nmrqpt import fit_generator, paper
from nmrqpt.lindblad import lindblad_operators, projected_choi
from tests import paper_system
from tests.core.systems import TIMES, Z, jumps

H, R, TIMES_S = paper_system.hamiltonian(), paper_system.relaxation(), paper_system.TIMES_S


def error(estimate, truth=R):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def test_richardson_is_a_quarter_percent_off_on_exact_propagators():
    estimate = paper.richardson(TIMES_S, paper_system.propagators(H, R), H)
    assert error(estimate) == approx(0.0025, abs=0.00005)


def test_richardson_takes_any_spacing_and_order():
    relaxation, times = jumps(0.3 * Z), TIMES[[2, 0, 3, 1]]
    maps = paper_system.propagators(3 * Z, relaxation, times)
    assert error(paper.richardson(times, maps, 3 * Z), relaxation) < 1e-8


def test_logarithm_estimate_is_exact_when_r_commutes_with_h():
    relaxation = jumps(0.3 * Z)
    maps = paper_system.propagators(30 * Z, relaxation, TIMES)
    assert error(paper.logarithm_estimate(TIMES, maps), relaxation) < 1e-10


def test_largest_lindblad_operator():
    rates = np.linalg.norm(lindblad_operators(R), axis=(1, 2)) ** 2
    assert len(rates) == 15
    assert rates[0] == approx(np.linalg.eigvalsh(projected_choi(R))[-1])
    assert rates[0] == approx(0.4789, abs=5e-5)
    assert rates[0] / rates.sum() == approx(0.349, abs=5e-4)


def test_fit_gives_the_papers_times():
    fit = fit_generator(TIMES_S, paper_system.propagators(H, R), paper_system.hamiltonian(161.66))
    assert [1 / fit.rate(name).value for name in ("ZI", "IZ")] == approx([5.618, 5.605], abs=5e-4)
    for names, t2_s in ((("XI", "YI", "XZ", "YZ"), 2.635), (("IX", "IY", "ZX", "ZY"), 2.636)):
        assert 4 / sum(fit.rate(name).value for name in names) == approx(t2_s, abs=5e-4)
    assert fit.rate("ZI", "IZ").value == approx(-0.0002, abs=1e-6)
    rate, share = fit.lindblad_rates()[0]
    assert (rate.value, share.value) == approx((0.4789, 0.349), abs=5e-4)


def test_paper_fit_improves_on_its_start_and_is_completely_positive():
    maps, calls = paper_system.propagators(H, R, noise=0.02), []
    fit = paper.paper_fit(TIMES_S, maps, H, evaluations=600, on_evaluation=lambda: calls.append(1))
    assert len(calls) == 600
    assert error(fit.relaxation) < error(paper.richardson(TIMES_S, maps, H))
    assert np.linalg.eigvalsh(projected_choi(fit.relaxation))[0] > -1e-12
    assert error(jumps(*fit.lindblads), fit.relaxation) < 1e-12


def test_penalty_pushes_toward_complete_positivity():
    relaxation = jumps(0.3 * Z) - jumps([[0, 0.1], [0.1, 0]])
    maps = paper_system.propagators(3 * Z, relaxation, TIMES)
    free, penalised = (
        paper.simplex_fit(TIMES, maps, 3 * Z, positivity=positivity, evaluations=400)
        for positivity in (False, True)
    )
    lowest = [np.linalg.eigvalsh(projected_choi(fit))[0] for fit in (free, penalised)]
    assert lowest[0] < 5 * lowest[1] < 1e-12


def test_paper_method_needs_spins():
    with pytest.raises(ValueError, match="needs spins"):
        paper.simplex_fit(TIMES[:1], np.eye(9)[None], np.zeros((3, 3)))
