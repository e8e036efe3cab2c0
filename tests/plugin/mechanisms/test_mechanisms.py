"""From a measured R back to the molecule that made it."""

import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from acquisition.mechanisms.fit import Known, fit_mechanisms
from acquisition.mechanisms.measured import measured_directions
from acquisition.mechanisms.singlet import singlet_lifetimes
from acquisition.physics import redfield
from acquisition.physics.redfield import Anisotropy, dephasing, random_fields, tumbling
from acquisition.physics.tumbling import tumbling_model
from nmrqpt import ErrorModes, fit_generator
from nmrqpt.bases import pauli
from nmrqpt.superoperators import from_real, relaxation_from_lindblads, to_real
from tests import paper_system
from tests.plugin.mechanisms.fits import CH, MHZ, PROTONS, explained, fit_of, pair, system_of

BOND = [{"spins": ["B", "A"], "r": 1.09}]
SINGLET = np.isin(np.arange(16), [5, 10, 15]) / np.sqrt(3)


def small_molecule():
    return pair(2e-12, 1.09, CH, fields=(0.07, 0.03))


def shares(mechanisms, spin, time):
    budget = next(b for b in mechanisms.budgets if (b.spin, b.time) == (spin, time))
    return {" + ".join(part.mechanisms): part.share for part in budget.contributions}


@pytest.mark.parametrize("tau", [3e-10, 4.45e-10, 1.5e-9], ids=["NOE > 0", "NOE = 0", "NOE < 0"])
def test_the_error_bars_hold_over_seeds(tau):
    r, pulls = pair(tau), []
    for seed in range(30):
        found, lifetimes = explained(fit_of(r, seed=seed))
        singlet_s = 1 / (SINGLET @ r @ SINGLET)
        truths = [
            (found.correlation_time_s, tau),
            (found.dipolar["A-B"].distance_angstrom, 2.2),
            (found.dipolar["A-B"].rate_per_s, pair(tau, ppm=0, fields=(0, 0))[12, 12]),
            (shares(found, "B", "T1")["local fields"], 0.25 / r[3, 3]),
            (lifetimes["A-B"], singlet_s),
            (found.singlet_over_t1["A-B"], singlet_s * (r[3, 3] + r[12, 12]) / 2),
        ]
        pulls.append([(estimate.value - truth) / estimate.sigma for estimate, truth in truths])
        assert found.correlation_time_s.sigma < 0.1 * tau and not found.remarks
    # The rms of 30 standard normal draws is 1 ± 0.13.
    assert np.sqrt(np.mean(np.square(pulls), axis=0)) == approx(np.ones(6), abs=0.4)


def test_precise_data_give_every_number():
    r = pair(3e-10) + dephasing([0.1, 0.1], correlation=1)
    found, _ = explained(fit_of(r, error=1e-4))
    dipolar, shift = found.dipolar["A-B"], found.shift_anisotropy["A"]
    alone = tumbling(PROTONS[:1], MHZ, 3e-10, [(0, 0, 0)], [Anisotropy(0, 12, (0, 0, 1))])[3, 3]
    assert dipolar.tau_over_r6_s_per_angstrom6.value == approx(3e-10 / 2.2**6, rel=1e-3)
    assert (shift.least_ppm.value, shift.least_rate_per_s.value) == approx((12, alone), rel=0.01)
    assert list(found.shift_anisotropy) == ["A"]
    correlation = 0.5 * np.sqrt(0.2 / (0.2 + alone))
    assert found.field_correlation["A-B"].value == approx(correlation, rel=0.01)
    rate = np.diag(r)[[1, 2, 13, 14]].mean()
    parts = shares(found, "B", "T2")
    assert parts["dephasing"].value == approx(0.1 / rate, rel=0.01)
    assert found.budgets[-1].contributions[-1].rate_per_s.value == approx(0.1, rel=0.01)
    assert found.dof == approx(22 - 10, abs=0.01)  # the numbers in R, less τ and 9 amplitudes
    assert parts["local fields"].value == approx((0.25 + (0.2 + alone) / 2) / rate, rel=0.01)
    assert sum(part.value for part in parts.values()) == approx(1, abs=1e-3)
    assert found.described and found.unexplained < 1e-3


def test_a_small_molecule_gives_only_the_product():
    for seed in range(10):
        found, lifetimes = explained(fit_of(small_molecule(), CH, seed=seed), CH)
        dipolar = found.dipolar["A-B"]
        assert (found.correlation_time_s, dipolar.distance_angstrom, lifetimes) == (None, None, {})
        product = dipolar.tau_over_r6_s_per_angstrom6
        assert product.value == approx(2e-12 / 1.09**6, abs=4 * product.sigma)
        assert "too fast" in found.remarks[0] and "`molecule`" in found.remarks[0]


@pytest.mark.parametrize(
    ("tau", "words", "unit_s", "between_s"),
    [
        (2e-11, r"too fast .*τ < (\S+) ps", 1e-12, (2e-11, 2e-10)),
        (2e-8, r"too slow .*τ > (\S+) ns", 1e-9, (1e-9, 2e-8)),
    ],
)
def test_a_time_that_is_not_fixed_is_bounded_on_one_side(tau, words, unit_s, between_s):
    found, _ = explained(fit_of(pair(tau, 1.8)))
    assert found.correlation_time_s is None
    assert between_s[0] < unit_s * float(re.search(words, found.remarks[0])[1]) < between_s[1]


def test_the_bounds_of_the_time_lie_just_outside_what_is_allowed():
    data = measured_directions(fit_of(pair(3e-10), error=0.03))
    below, above = fit_mechanisms(tumbling_model(PROTONS, MHZ), data, Known()).time_limits_s
    assert 2e-10 < below < 2.9e-10 and 3.1e-10 < above < 4.7e-10


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_size_of_r_changes_the_distance_and_nothing_else(factor):
    usual, scaled = (explained(fit_of(size * pair(3e-10)))[0] for size in (1, factor))
    for get, ratio in [
        (lambda found: found.correlation_time_s, 1),
        (lambda found: shares(found, "A", "T2")["dephasing"], 1),
        (lambda found: found.dipolar["A-B"].distance_angstrom, factor ** (-1 / 6)),
    ]:
        expected = ratio * get(usual).value, ratio * get(usual).sigma
        assert (get(scaled).value, get(scaled).sigma) == approx(expected, rel=1e-3)


def test_the_singlets_rate_is_split_into_what_differs_between_its_spins():
    """Equal fields of correlation C give 2(1 − C)/T1, and fields along z 4/3 (1 − C)/T2."""
    relaxation = pair(3e-10, ppm=0, fields=(0.2, 0.2)) + redfield.dephasing([0.3, 0.3], 0.75)
    fit = fit_of(relaxation, error=0.003)
    (budget,) = explained(fit)[0].singlet_budgets
    rates = {part.mechanisms[0]: part.rate_per_s.value for part in budget.contributions}
    assert (budget.spin, budget.time) == ("A-B", "TS")
    assert rates == approx({"local fields": 0.2, "dephasing": 0.1}, abs=0.005)
    assert not explained(fit, locked=False)[0].singlet_budgets


def test_a_third_spins_part_of_the_singlets_rate_includes_its_cross_correlation():
    nuclei, positions = ("1H", "1H", "19F"), [(0, 0, -0.9), (0, 0, 0.9), (1.5, 0, 2.4)]
    dipolar = redfield.tumbling(nuclei, 400, 2e-11, positions)
    fit = fit_of(dipolar + redfield.random_fields(nuclei, [0.02] * 3), nuclei, 0.001)
    (budget,) = explained(fit, nuclei)[0].singlet_budgets
    rates = {part.mechanisms[0]: part.rate_per_s.value for part in budget.contributions}
    order = np.isin(fit.basis, ("XXI", "YYI", "ZZI"))
    expected = {"dipolar C": order @ dipolar @ order / 3, "local fields": 0.04, "dephasing": 0}
    assert rates == approx(expected, abs=0.002)


def test_an_error_of_scale_leaves_the_singlets_ratio_to_t1_alone():
    fit = fit_of(pair(3e-10))
    modes = ErrorModes(0.01 * fit.matrix[None], np.zeros((1, 4, 4)), np.zeros(1))
    lifetimes, ratios = singlet_lifetimes(replace(fit, modes=modes), system_of(PROTONS), True)
    assert lifetimes["A-B"].sigma == approx(0.01 * lifetimes["A-B"].value)
    assert ratios["A-B"].sigma == approx(0, abs=1e-12)


def test_the_unexplained_part_is_what_exceeds_the_noise():
    """Four measurements of ±0.02 leave 2 degrees of freedom, which excuse √2 × 0.02 of it."""
    r = random_fields(["1H"], [0.3])
    units = np.zeros((4, 4, 4))
    units[[0, 1, 2], [1, 2, 3], [1, 2, 3]] = 1
    units[3, [1, 2], [2, 1]] = 0.5**0.5
    modes = ErrorModes(0.02 * units, np.zeros((4, 2, 2)), np.zeros(4))
    fit = replace(fit_of(r, ["1H"]), matrix=r + 0.05 * units[3], modes=modes)
    found, _ = explained(fit, ["1H"])
    assert (found.dof, found.chi2) == approx((2, 6.25), rel=1e-4)
    assert found.unexplained == approx(
        (0.05 - 0.02 * 2**0.5) / np.linalg.norm(fit.matrix), rel=1e-3
    )


def test_either_known_value_gives_the_other():
    fit = fit_of(small_molecule(), CH, error=0.005)
    found, _ = explained(fit, CH, distances=BOND)
    assert found.correlation_time_s.value == approx(2e-12, rel=0.03)
    assert found.dipolar["A-B"].distance_given and not found.correlation_time_given
    found, _ = explained(fit, CH, correlation_time="2 ps")
    assert found.dipolar["A-B"].distance_angstrom.value == approx(1.09, rel=0.005)
    assert found.correlation_time_given and not found.dipolar["A-B"].distance_given


def test_a_known_value_that_the_data_contradict_is_not_used():
    found, _ = explained(fit_of(pair(3e-10)), correlation_time="30 ps")
    assert "contradicts" in found.remarks[0] and not found.correlation_time_given
    assert found.correlation_time_s.value == approx(3e-10, rel=0.1)


def test_one_bond_of_three_spins_gives_the_other_distances():
    nuclei, places = ("1H", "19F", "13C"), [(0, 0, 1.09), (1.3, 0, -0.46), (0, 0, 0)]
    r = tumbling(nuclei, MHZ, 1e-11, places) + random_fields(nuclei, (0.12, 0.15, 0.1))
    fit = fit_of(r, nuclei, error=0.003)
    found, _ = explained(fit, nuclei, distances=[{"spins": ["A", "C"], "r": 1.09}])
    distances = [dipolar.distance_angstrom.value for dipolar in found.dipolar.values()]
    assert distances == approx([np.hypot(1.3, 1.55), 1.09, np.hypot(1.3, 0.46)], rel=0.01)


def test_one_spin_has_fields_and_dephasing():
    r = random_fields(["1H"], [0.3]) + dephasing([0.1])
    found, _ = explained(fit_of(r, ["1H"], error=0.001), ["1H"])
    values = {name: share.value for name, share in shares(found, "A", "T2").items()}
    assert values == approx({"local fields": 0.75, "dephasing": 0.25}, abs=0.01)
    assert (found.correlation_time_s, found.dipolar, found.remarks) == (None, {}, [])


def test_what_a_prior_holds_decides_nothing():
    """The prior holds the ROE at zero, far from the truth. It must not count against the model."""
    r, hidden = pair(3e-10), np.zeros((16, 16))
    hidden[[1, 4, 2, 8], [4, 1, 8, 2]] = 1
    fit = fit_of(r, error=0.005, unmeasured=[hidden])
    assert fit.matrix[1, 4] == approx(0) and r[1, 4] > 0.5
    found, _ = explained(fit)
    assert found.described and found.dipolar["A-B"].distance_angstrom.value == approx(2.2, rel=0.01)
    believed = replace(fit, modes=replace(fit.modes, range_share=0 * fit.modes.range_share))
    assert not explained(believed)[0].described


def test_mechanisms_that_the_data_cannot_tell_apart_are_reported_together():
    r = random_fields(["1H"], [0.3]) + dephasing([0.1])
    fit = fit_of(r, ["1H"], error=0.001, unmeasured=[np.diag([0, 0, 0, 1.0])])
    together = shares(explained(fit, ["1H"])[0], "A", "T2")
    assert list(together) == ["local fields + dephasing"]
    assert together["local fields + dephasing"].value == approx(1, abs=0.01)


def test_a_fluctuating_coupling_is_left_unexplained_and_gives_no_distance():
    extra = to_real(relaxation_from_lindblads(np.array([0.3 * pauli("ZZ")])))
    r = pair(3e-10) + extra
    found, _ = explained(fit_of(r, error=0.003), distances=[{"spins": ["A", "B"], "r": 2.2}])
    assert not found.described and "do not describe" in found.remarks[-1]
    assert found.correlation_time_s is None and found.dipolar["A-B"].distance_angstrom is None
    assert 0.3 < found.unexplained / (np.linalg.norm(extra) / np.linalg.norm(r)) < 1.1


def by_free_evolution(relaxation, times_s, noise):
    h = paper_system.hamiltonian()
    measured = paper_system.propagators(h, relaxation, times_s, noise)
    return explained(fit_generator(times_s, measured, h, sigma=noise), locked=False)


@pytest.mark.parametrize("noise", [0.001, 0.02])
def test_the_papers_r_gives_no_distance(noise):
    """With much noise, tumbling at ωτ = 1.12 would describe it."""
    found, lifetimes = by_free_evolution(paper_system.relaxation(), paper_system.TIMES_S, noise)
    assert found.described == (noise > 0.01)
    assert found.correlation_time_s is None and found.dipolar["A-B"].distance_angstrom is None
    assert "no cross-relaxation" in found.remarks[0]
    assert not lifetimes["A-B"].determined


def test_the_papers_r_is_mostly_local_fields():
    """Flips of one spin give 2 × 0.0764 /s of its 1/T1, and flips of both the rest."""
    found, _ = explained(fit_of(to_real(paper_system.relaxation()), error=0.002))
    share = shares(found, "B", "T1")["local fields"]
    assert not found.described and share.determined
    assert share.value == approx(0.1528 / 0.178, abs=share.sigma) and share.sigma < 0.3
    assert share.sigma >= found.unexplained > 0.1


def test_free_evolution_gives_the_distance_but_only_bounds_the_singlet():
    found, lifetimes = by_free_evolution(from_real(pair(3e-10)), paper_system.TIMES_S / 4, 0.003)
    assert found.dipolar["A-B"].distance_angstrom.value == approx(2.2, rel=0.01)
    assert not lifetimes["A-B"].determined and not found.singlet_over_t1["A-B"].determined
    assert not explained(fit_of(pair(3e-10)), locked=False)[1]["A-B"].determined
    assert explained(fit_of(pair(3e-10)))[1]["A-B"].determined
