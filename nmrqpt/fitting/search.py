"""From a first guess of H to the best fit of propagators or counts, with restarts if it fails."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nmrqpt.arrays import Array
from nmrqpt.data.process import ProcessData
from nmrqpt.data.propagators import PropagatorData
from nmrqpt.fitting.first_guess import from_nearest_unitary, isotropic_kossakowski, retuned
from nmrqpt.fitting.gauss_newton import Minimum, minimise
from nmrqpt.fitting.selection import check_structure, fit_narrowest, is_routine, resolution
from nmrqpt.fitting.spam_selection import Choice, choose, with_spam_model
from nmrqpt.model.generator import Generator, Setting
from nmrqpt.model.prior import RangePrior
from nmrqpt.significance import SIGNIFICANT_SIGMAS

# A restart is followed up only if it ends elsewhere: a tenth lower in χ², or at another H.
_LOWER = 0.9
# A restart scans this many cycles of the shortest delay on each side; the first scan, half of one.
_WIDE_SCAN = 4
# A phase that is known to a radian is known to less than half a turn at three times the delay.
_DELAY_FACTOR = 3


@dataclass(frozen=True, eq=False)
class Search:
    """One problem: data, a first guess of H, and what the user asked for.

    narrowest: the structure in which every fit starts, "secular", "thermal", "idle" or "local".
    spam: as for `choose`.
    """

    data: ProcessData
    guess: Array
    structure: str
    spam: bool | None
    narrowest: str

    @cached_property
    def _rough(self) -> tuple[Array, Array, Array]:
        """The delays above zero, their rough propagators, and the share of each that is known."""
        later = self.data.times > 0
        propagators, known = self.data.rough_propagators()
        return self.data.times[later], propagators[later], known[later]

    def _start(self, hamiltonian: Array) -> Generator:
        times, propagators, known = self._rough
        scaled = propagators / np.sqrt(np.where(known > 0.01, known, np.inf))[:, None, None]
        kossakowski = isotropic_kossakowski(times, scaled)
        setting = Setting(resolution(times))
        generator = Generator.build(setting, self.narrowest, hamiltonian, kossakowski)
        return with_spam_model(generator, self.data.spam)

    def first_fit(self) -> Minimum:
        """The fit in the narrowest structure, from the guess with its energies scanned."""
        times, propagators, _ = self._rough
        first = self._start(retuned(times, propagators, self.guess))
        check_structure(self.structure, first)
        check_structure(self.narrowest, first)
        if isinstance(self.data, PropagatorData) and not is_routine(first):
            first = minimise(self.data.roughened(), first, RangePrior(first)).generator
        return fit_narrowest(self.data, first)

    def chosen(self, start: Minimum) -> Choice:
        """The structure and SPAM model, from a fit in the narrowest structure."""
        return choose(self.data, start, self.structure, self.spam)

    def restarted(self, start: Minimum, choice: Choice) -> tuple[Minimum, Choice]:
        """The best of a rejected fit and of those from three other starting points.

        They are the guess as it is, a wider scan of its energies, and the unitary nearest to the
        first propagator. One wins only by a significant margin, so that aliases do not.
        """
        times, propagators, _ = self._rough
        first = int(np.argmin(times))
        guesses = [self.guess, retuned(times, propagators, self.guess, cycles=_WIDE_SCAN)]
        if self.narrowest != "idle":  # which would keep that unitary's drive as if it were known
            guesses.append(from_nearest_unitary(times[first], propagators[first], self.guess))
        for hamiltonian in guesses:
            retry = self._short_delays_first(self._start(hamiltonian))
            difference = retry.generator.hamiltonian - start.generator.hamiltonian
            radians_apart = np.ptp(np.linalg.eigvalsh(difference)) * times.max()
            if retry.chi2 < _LOWER * start.chi2 or radians_apart > 1:
                rival = self.chosen(retry)
                margin = SIGNIFICANT_SIGMAS**2 * rival.stage.variance
                if rival.stage.minimum.chi2 < choice.stage.minimum.chi2 - margin:
                    start, choice = retry, rival
        return start, choice

    def reweighted(self, data: ProcessData, start: Minimum) -> Choice:
        """The same search on the same measurements with other variances, from `start`."""
        search = replace(self, data=data.with_spam(self.data.spam))
        return search.chosen(fit_narrowest(search.data, start.generator))

    def _short_delays_first(self, generator: Generator) -> Minimum:
        """Add the delays a few at a time, so that no error of phase passes half a turn."""
        times = self._rough[0]
        limit = times.min()
        while limit < times.max():
            early = self.data.at_delays(self.data.times <= limit)
            generator = fit_narrowest(early, generator).generator
            limit = max(_DELAY_FACTOR * limit, times[times > limit].min())
        return fit_narrowest(self.data, generator)
