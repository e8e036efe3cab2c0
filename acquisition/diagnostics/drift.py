"""Rates that change while the data are acquired, as when the sample warms or takes up oxygen.

Row r relaxes under (1 + β fᵣ) R. For a steady drift, f rises from 0 to 1 through the run. For
EXPNOs that were acquired at another time, it is 1 in those and 0 in the others. Each β gets a score
test, with all the fit's own parameters free to absorb it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from acquisition.bruker.conditions import date_s
from acquisition.common.errors import Notice
from acquisition.common.expnos import short_ranges
from acquisition.diagnostics.echoes import loss_columns
from acquisition.generator.fit import Relaxation, judged
from acquisition.generator.influence import Influences, influences
from acquisition.generator.rounds import settle
from acquisition.physics.sequence import duration_s
from nmrqpt import SIGNIFICANCE, SIGNIFICANT_SIGMAS
from nmrqpt.arrays import Array

# The residuals of a real probe are never quite independent, and a false alarm costs a night.
_SIGMAS = SIGNIFICANT_SIGMAS + 1
# A smaller change keeps every rate within 1.5 % of its mean: three error bars of an hour's run.
_MATTERS = 0.03
# The model's own errors can set two kinds of rows apart by about this share of a rate. Empirical.
_MODEL_ERROR = 0.005
# A change that gains this much is worth a second fit, which ends this near to its minimum.
_SUSPECTED_CHI2, _FIT_CHI2 = 1.0, 0.1
# A change is not told from a loss in the echoes that has this share of its effect.
_ALIKE = 0.7
# Nor if it explains no more than an error of this share in the modelled signals could.
_SIGNAL_ERROR = 0.003
# A change that leaves more than this share of a rejected fit's excess χ² is not its cause.
_LEFT = 0.25
# If the fit can absorb all but this share of a change, it shows only in the finer shape of a curve,
# which an NOE changes as much.
_TESTED = 3e-3
# More EXPNOs than this are tested in blocks, of which so many spans in time may be the odd ones.
_MOST_BLOCKS, _MOST_SPANS = 40, 3
# A step in R that is small enough to be linear.
_STEP = 1e-4
# No queue waits as long between two EXPNOs.
_PAUSE_S = 1800.0


@dataclass(frozen=True, eq=False)
class _Change:
    """β ± σ for the sum of some columns (k,); and what its choice among others costs in χ²."""

    columns: Array
    share: float
    sigma: float
    cost: float

    @property
    def gain(self) -> float:
        return (self.share / self.sigma) ** 2 - self.cost


def changing_rates(relaxation: Relaxation) -> Iterator[Notice]:
    """`rate-drift`, unless a loss in the echoes explains more."""
    headers, rows = relaxation.dataset.headers, relaxation.apparatus.rows
    expnos = np.array([row.expno for row in rows])
    order = sorted(headers, key=lambda expno: (date_s(headers[expno]), expno))
    fitted = [expno for expno in order if expno in expnos]
    count = min(len(fitted), _MOST_BLOCKS)
    block_of = {expno: k * count // len(fitted) for k, expno in enumerate(fitted)}
    blocks = np.array([block_of[expno] for expno in expnos])[:, None] == np.arange(count)
    patterns = np.column_stack([blocks, _progress(relaxation, order)])
    by_rates = _by_scale(relaxation)[..., None] * patterns[:, None]
    changes = np.concatenate([by_rates, loss_columns(relaxation)], axis=2)
    best, _ = _best(influences(relaxation, changes), count)
    if abs(best.share) < _MATTERS or best.gain < _SUSPECTED_CHI2:
        return
    amounts = best.share * best.columns
    steady = _without(relaxation, changes @ amounts)
    before, after = relaxation.fit, steady.fit
    if after.p_value < SIGNIFICANCE and after.chi2 - after.dof > _LEFT * (before.chi2 - before.dof):
        return
    # The first fit took the change for noise, which leaves a test on n rows √n σ at most.
    found = influences(steady, changes)
    found = replace(found, scores=found.scores + found.curvature @ amounts)
    best, rival = _best(found, count)
    chosen, sigma = best.columns[:count] > 0, float(np.hypot(best.sigma, _MODEL_ERROR))
    # The smaller part of the rows is the odd one.
    sign = 1 if blocks[:, chosen].sum() <= len(rows) / 2 else -1
    odd = {e: date_s(headers[e]) for e in fitted if chosen[block_of[e]] == (sign > 0)}
    when = _when([*odd.values()], [date_s(headers[e]) for e in fitted if e not in odd])
    if abs(best.share) < max(_MATTERS, _SIGMAS * sigma) or best.gain < _SIGMAS**2:
        return
    if when:
        rival -= best.cost + _SIGMAS**2
    elif rival and chosen.any():
        # Echoes that all lie in the odd EXPNOs fit either cause alike, and only a pause can tell.
        unsure = float(np.sum((_SIGNAL_ERROR * relaxation.last.weighted.coordinates) ** 2))
        rival = np.inf if _as_a_loss(found, best, count) > _ALIKE else rival + unsure
    if best.gain < rival:
        return
    if not chosen.any():
        yield Notice(
            "rate-drift",
            "The rates drifted: from the first FID to the last they "
            f"{'rose' if best.share > 0 else 'fell'} by {abs(best.share):.0%} ± {sigma:.0%}. The "
            "results are means over the run, and their error bars do not include that.",
            "Let the temperature settle before the start, and seal the tube against oxygen.",
        )
        return
    yield Notice(
        "rate-drift",
        f"The rates drifted between EXPNOs: in EXPNO {short_ranges(odd)}"
        f"{when} they are {abs(best.share):.0%} ± {sigma:.0%} "
        f"{'higher' if sign * best.share > 0 else 'lower'} than in the others. The results mix "
        "both, and their error bars do not include that.",
        "The sample or its temperature had changed. Leave those EXPNOs out of the protocol, or "
        "acquire all in one run.",
    )


def _best(found: Influences, count: int) -> tuple[_Change, float]:
    """The change of the rates that explains most, and the χ² that a loss in the echoes explains.

    The columns are `count` blocks, the steady drift, and those losses.
    """
    steady, *losses = (_tested(found, only, 0) for only in np.eye(len(found.whole))[count:])
    best = max([steady, *_in_blocks(found, count)], key=lambda change: change.gain)
    return best, max(loss.gain * (loss.share > 0) for loss in losses)


def _as_a_loss(found: Influences, change: _Change, count: int) -> float:
    """The share of a change's χ² that losses in the echoes could explain as well."""
    shared = found.curvature[count + 1 :] @ change.columns * np.sign(change.share)
    amounts = np.linalg.pinv(found.curvature[count + 1 :, count + 1 :]) @ shared
    return float(amounts @ shared * change.sigma**2) * bool(np.any(shared > 0))


def _without(relaxation: Relaxation, change: Array) -> Relaxation:
    """The fit and its noise anew, with a change (rows, 2L) taken out of the amplitudes."""
    data, structure = relaxation.last.data, relaxation.fit.structure
    transfer = data.overlaps @ data.model.receiving(relaxation.fit.nuisance)
    data = replace(data, coordinates=data.coordinates - (transfer @ change[..., None])[..., 0])
    last = settle(replace(relaxation.last, data=data), structure, lambda step: None)
    return replace(relaxation, fit=judged(last.fit(structure, _FIT_CHI2), last), last=last)


def _when(dates_s: list[float], others_s: list[float]) -> str:
    """`, acquired 11 h later,` if a pause parts some EXPNOs from the others."""
    if not (dates_s and others_s):
        return ""
    later_s, earlier_s = min(dates_s) - max(others_s), min(others_s) - max(dates_s)
    if min(*dates_s, *others_s) == 0 or (pause_s := max(later_s, earlier_s)) < _PAUSE_S:
        return ""
    return f", acquired {round(pause_s / 3600, 1):g} h {'later' if later_s > 0 else 'earlier'},"


def _progress(relaxation: Relaxation, order: list[int]) -> Array:
    """(rows,) the share of all scans that came before each row. order: the EXPNOs in time.

    An EXPNO whose rows only grow longer, or shorter, gets its mean: in it, a drift cannot be told
    from a decay that is not exponential.
    """
    headers, rows = relaxation.dataset.headers, relaxation.apparatus.rows
    ends = np.cumsum([headers[expno].rows * headers[expno].scans for expno in order])
    end_of = dict(zip(order, ends, strict=True))
    before = [
        end_of[row.expno] - (headers[row.expno].rows - row.number) * headers[row.expno].scans
        for row in rows
    ]
    shares, expnos = np.array(before) / ends[-1], np.array([row.expno for row in rows])
    lengths_s = np.array([sum(map(duration_s, row.steps)) for row in rows])
    for expno in np.unique(expnos):
        # The first row of a program lacks the wait that follows a row.
        growth_s = np.diff(lengths_s[expnos == expno])[1:]
        if np.all(growth_s >= 0) or np.all(growth_s <= 0):
            shares[expnos == expno] = shares[expnos == expno].mean()
    return np.asarray(shares)


def _by_scale(relaxation: Relaxation) -> Array:
    """(rows, 2L): the derivative of the amplitudes by the logarithm of all rates."""
    model, generator, fit = relaxation.model, relaxation.generator, relaxation.fit
    states = relaxation.last.weighted.solve(generator, fit.nuisance).states
    schedule = model.schedule(np.arange(len(model.apparatus.rows)))
    before, after = (
        schedule.signals(model.evolutions(generator + step * fit.matrix, fit.nuisance), states)
        for step in (0, _STEP)
    )
    return np.asarray((after - before) / _STEP)


def _tested(found: Influences, columns: Array, cost: float) -> _Change:
    """β = zᵀr / v and σ = 1/√v for the sum z of the columns, of which the fit leaves v."""
    left = float(columns @ found.curvature @ columns)
    if left <= _TESTED * (columns @ found.whole):
        return _Change(columns, 0.0, 1.0, cost)
    return _Change(columns, float(columns @ found.scores) / left, left**-0.5, cost)


def _in_blocks(found: Influences, count: int) -> Iterator[_Change]:
    """The best span of the first `count` columns, and then the best with each further span.

    A set is a choice of the places at which the rates switch, and each costs 2 ln(count).
    """

    def tested(chosen: Array) -> _Change:
        columns = np.pad(chosen, (0, len(found.whole) - count)).astype(float)
        return _tested(found, columns, 2 * np.log(count) * np.count_nonzero(np.diff(chosen)))

    places = np.arange(count)
    spans = [(a <= places) & (places <= b) for b in places for a in places[: b + 1]]
    chosen = np.zeros(count, dtype=bool)
    for _ in range(_MOST_SPANS):
        if sets := [each for span in spans if not (each := chosen | span).all()]:
            yield (best := max(map(tested, sets), key=lambda change: change.gain))
            chosen = best.columns[:count] > 0
