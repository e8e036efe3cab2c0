"""Fit a completely positive generator to propagators or to counts."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from nmrqpt.arrays import Array, as_hermitian
from nmrqpt.bases import LARGEST_DIMENSION
from nmrqpt.data.arguments import checked_times, propagator_data, unphysical_parts, whole_number
from nmrqpt.data.count_rows import count_data
from nmrqpt.data.process import ProcessData
from nmrqpt.data.repeats import mean_of_repeats, standard_errors
from nmrqpt.data.representations import REPRESENTATIONS, superoperators
from nmrqpt.fitting.gauss_newton import Minimum
from nmrqpt.fitting.search import Search
from nmrqpt.fitting.selection import contains, is_routine, ladder_from
from nmrqpt.fitting.spam_selection import Choice, improvement
from nmrqpt.inference.cautions import generator_notes, misfit_notes, propagator_notes, spam_notes
from nmrqpt.inference.misfit import Part, without_misfit
from nmrqpt.inference.result import Fit
from nmrqpt.inference.spam import spam_report, with_overlooked_flips
from nmrqpt.inference.verdict import conclude, is_rejected
from nmrqpt.model.structures import QUBIT_STRUCTURES
from nmrqpt.significance import SELECTION_LEVEL

# Beyond this many radians, rounding error leaves a phase fewer than four digits.
_LARGEST_PHASE = 1e12
# Populations, coherences and their offsets fill 8 of the 12 entries of an idle qubit's propagator.
# It takes more curves than that to measure what else could connect them.
_IDLE_CURVES = 8


def fit_generator(
    times: Any,
    propagators: Any,
    hamiltonian: Any,
    structure: str = "auto",
    sigma: Any = None,
    *,
    covariance: Any = None,
    spam: bool | str = "auto",
    representation: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
) -> Fit:
    """Fit H and a completely positive R to measured propagators P(t) = exp(−(i[H, ·] + R)t).

    times: (M,) delays, in any unit and order.
    propagators: (M, d², d²) on column-stacked matrices, as arrays or QuTiP objects. An entry that
        was not measured is NaN. With shape (M, repeats, d², d²) their mean is fitted, and their
        scatter gives `sigma` if none is given.
    hamiltonian: (d, d) first guess, in radians per unit of time.
    structure: auto, secular, thermal, liquid, kite, symmetric or general; for qubits also
        idle, local or pairs, which the error bars then take for granted.
    sigma: the standard deviation of each propagator entry between orthonormal Hermitian
        operators: a number, one for each delay, or an array (M, d², d²) with or without the
        trace row. With None it is estimated from the residuals.
    covariance: (M, d⁴, d⁴) of those entries, row by row, in place of `sigma` when their errors
        are correlated, as they are after tomography with |0⟩, |1⟩, |+⟩ and |+i⟩.
    spam: whether to fit errors of preparation and readout: True, False, or "auto" to fit them if
        a test finds them. With False a zero delay is ignored.
    representation: what `propagators` are: "superoperator", "choi" (input ⊗ output, of trace d or
        1), "pauli" (transfer matrices) or "kraus" (a list (k, d, d) for each delay). "auto" tells
        them apart, and a note says so unless they are superoperators or Kraus operators.
    bootstrap: the number of replicas to refit, from `seed`.

    Returns a `Fit`, also if the data reject it: see `Fit.accepted`.
    Raises ValueError, which names the argument, for a wrong shape or value; for a structure that
    is unknown or too large for this d, its subclass `StructureError`.

    A qubit that dephases with T2 = 2, seen through a readout with 2 % of errors:

    >>> times = np.array([0, 0.5, 1, 2])
    >>> maps = [np.diag([1, 0.96 * np.exp(-t / 2), 0.96 * np.exp(-t / 2), 0.96]) for t in times]
    >>> fit = fit_generator(times, maps, np.zeros((2, 2)), sigma=0.001, representation="pauli")
    >>> round(fit.t2().value, 2), round(fit.spam.total[0].value, 3)
    (2.0, 0.02)
    """
    guess = as_hermitian(hamiltonian, "hamiltonian")
    if len(guess) > LARGEST_DIMENSION:
        raise ValueError(f"hamiltonian: d = {len(guess)} is above the limit {LARGEST_DIMENSION}")
    delays, wanted = checked_times(times, "times"), _spam_option(spam)
    maps, real, found = superoperators(propagators, representation, len(delays), len(guess))
    if sigma is None and covariance is None:
        sigma = standard_errors(real[..., 1:, :])
    maps, real = mean_of_repeats(maps), mean_of_repeats(real)
    data = propagator_data(delays, real, sigma, covariance)
    narrowest = "idle" if structure == "auto" and _few_curves(data, guess) else "secular"
    fit = _fit(data, guess, structure, wanted, narrowest, bootstrap, seed)
    notes = propagator_notes(data, fit.noise, unphysical_parts(maps[delays > 0], real[delays > 0]))
    if representation == "auto" and found in ("choi", "pauli"):
        notes.insert(0, f"The propagators are {REPRESENTATIONS[found]}, and were read as such.")
    return replace(fit, notes=(*notes, *fit.notes))


def fit_counts(
    counts: Iterable[Any],
    hamiltonian: Any = None,
    structure: str = "auto",
    *,
    spam: bool | str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
) -> Fit:
    """Fit H and a completely positive R to counts from one to three qubits, by their likelihood.

    counts: rows (delay, preparation, basis, outcome, count), as in `CountRow`; or dicts with
        those keys. Equal settings add up, and any setting may be missing. An outcome that a
        setting does not list was seen zero times.
    hamiltonian: (d, d) first guess, in radians per unit of time. The default is zero.
    structure, spam, bootstrap, seed: as for `fit_generator`, except that "auto" starts from the
        thermal structure for one qubit, and for more from local; or from idle if most settings
        are missing, as with T1, Ramsey and echo curves.

    Returns a `Fit`, whose `chi2` is the deviance and whose `dof` is that deviance's expected value.
    Raises ValueError, which names the row and the field, for a row that is not valid.

    An excited qubit, of which half is left after every 10 µs, so that T1 = 10 µs/ln 2:

    >>> excited = {0: 8000, 10: 4000, 20: 2000, 30: 1000, 40: 500}
    >>> rows = [(t, "Z-", "Z", "1", n) for t, n in excited.items()]
    >>> rows += [(t, "Z-", "Z", "0", 8000 - n) for t, n in excited.items()]
    >>> fit = fit_counts(rows)
    >>> round(fit.t1().value, 1), fit.t2().determined
    (14.4, False)
    """
    data, wanted = count_data(counts), _spam_option(spam)
    dimension = data.spam.dimension
    if hamiltonian is None:
        hamiltonian = np.zeros((dimension, dimension))
    guess = as_hermitian(hamiltonian, "hamiltonian", dimension)
    if wanted is not False:
        # Without flips, one wrong outcome at zero delay has no likelihood at all. So the search
        # starts with them, and drops them if they are not needed.
        data = data.with_spam(data.spam.extended("flips"))
    narrowest = _narrowest(data, guess, structure)
    return _fit(data, guess, structure, wanted, narrowest, bootstrap, seed)


def _narrowest(counts: ProcessData, guess: Array, structure: str) -> str:
    """The structure in which a fit of counts starts.

    Qubits relax toward a state, and a unital start would blame the readout for that. With most
    of the propagator unmeasured, as by T1 and Ramsey curves alone, an unseen drive or exchange
    could mimic any T1. Such data start from `idle`, as the usual analysis of those curves does.
    """
    if structure in ("idle", "thermal"):
        return structure
    if structure not in ("auto", "general", "local", "pairs"):
        return "secular"
    if counts.spam.qubits == 1:
        return "idle" if structure == "auto" and _few_curves(counts, guess) else "thermal"
    sparse = counts.rough_propagators()[1].mean() < 0.5
    return "idle" if structure == "auto" and sparse else "local"


def _few_curves(data: ProcessData, guess: Array) -> bool:
    """Whether these are a few curves of one qubit, which the first guess of H does not drive."""
    return data.spam.qubits == 1 and not guess[0, 1] and data.independent_curves <= _IDLE_CURVES


def _spam_option(spam: Any) -> bool | None:
    if isinstance(spam, bool | np.bool_):
        return bool(spam)
    if isinstance(spam, str) and spam == "auto":
        return None
    raise ValueError(f'spam: expected True, False or "auto", got {spam!r:.40}')


def _fit(
    data: ProcessData,
    guess: Array,
    structure: str,
    spam: bool | None,
    narrowest: str,
    bootstrap: int,
    seed: int,
) -> Fit:
    """Search, judge, and after a rejection save what is sound."""
    bootstrap, seed = whole_number(bootstrap, "bootstrap"), whole_number(seed, "seed")
    if np.abs(guess).max() > _LARGEST_PHASE / data.times.max():
        raise ValueError(
            "hamiltonian: it turns by more than 1e12 radians in the longest delay; give it in "
            "radians per unit of `times`"
        )
    if spam is False:
        data = data.at_delays(data.times > 0)  # P(0) = 1 whatever the generator
    search = Search(data, guess, structure, spam, narrowest)
    start, judged = _best(search)
    final, parts = judged, tuple[Part, ...]()
    if is_rejected(judged.stage):
        if judged.stage.minimum.generator.structure == "idle":
            search = replace(search, structure="idle")
        final, parts = without_misfit(judged, lambda other: search.reweighted(other, start))
    reason = final.reason if search.structure == structure else judged.reason

    reweighted = None if final is judged else final.stage
    # Whoever asks for one of these knows which qubits the noise acts on.
    assumed = structure if structure in QUBIT_STRUCTURES else None
    fit = conclude(judged.stage, reason, bootstrap, seed, reweighted, assumed)
    variance = 1.0 if reweighted else fit.noise**2
    report, modes = spam_report(final, fit.modes, variance), fit.modes
    if spam is None and not report.parts:
        modes = with_overlooked_flips(final, modes, variance)
    fit = replace(fit, modes=modes, spam=report, parts=parts, data=data)
    notes = generator_notes(fit, final, guess, assumed is not None) + misfit_notes(fit)
    notes += [*fit.notes, *spam_notes(fit, final, forbidden=spam is False)]
    return replace(fit, notes=tuple(notes))


def _best(search: Search) -> tuple[Minimum, Choice]:
    """The fit in the narrowest structure, and the one on which the verdict is given."""
    start = search.first_fit()
    choice = search.chosen(start)
    if is_rejected(choice.stage) and is_routine(choice.stage.minimum.generator):
        start, choice = search.restarted(start, choice)
    if search.structure != "auto":
        return start, choice
    if search.narrowest == "idle" != choice.stage.minimum.generator.structure:
        choice = _idle_unless_wrong(replace(search, structure="idle").chosen(start), choice)
    return start, _first_accepted(choice)


def _idle_unless_wrong(idle: Choice, wider: Choice) -> Choice:
    """A few curves fix little in a wider structure, so it must fit them, and better than `idle`
    does with its own errors of preparation and readout."""
    if is_rejected(wider.stage):
        return replace(idle, reason="the data reject the wider structures too")
    if is_rejected(idle.stage) or improvement(idle.stage, wider.stage) < SELECTION_LEVEL:
        return wider
    return replace(idle, reason="no wider structure fits better than idle")


def _first_accepted(choice: Choice) -> Choice:
    """For a rejected choice, the narrowest wider structure that the data accept, if there is one.

    `climb` judges a structure by one linearised step, which underrates it if the present fit is
    far off. So after a rejection each is fitted in full.
    """
    stage = choice.stage
    current = stage.minimum.generator
    for structure in ladder_from(current) if is_rejected(stage) else ():
        wide = current.as_structure(structure)
        if is_routine(wide) and contains(wide, current):
            wider = stage.refit(structure)
            if not is_rejected(wider):
                reason = f"the data reject {current.structure}, but not {structure}"
                return Choice(choice.data, wider, reason)
    return choice
