"""The search for preparations and readouts made of hard pulses, delays and gradients.

A sequence has a fixed row of slots, each of which holds one of a few short blocks or nothing.
Thousands are drawn at random and replayed at once, and those are kept that together reach a set
of states best. They must do so for either sense of the console's phases. Only 90° and 180° pulses
are used, and each counts as a loss, so that the shortest of equally good sequences wins.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Delay, Gradient, Pulse, Steps, with_hard_pulses
from acquisition.plan.rates import Rates
from acquisition.plan.request import Carriers, Request, rounded
from acquisition.plan.runs import as_run
from acquisition.plan.samples import rough_relaxation
from acquisition.plan.scan import detector
from acquisition.plan.selection import least_variance
from acquisition.plan.singlet import swap, to_singlet
from nmrqpt.arrays import Array

# About what a 90° pulse costs a state on an ordinary probe.
_PULSE_LOSS = 0.012
# Sequences drawn for one, two and three spins: enough to hold most of the short ones.
_DRAWS = {1: 200, 2: 4000, 3: 6000}
# A coupling above this is so much faster than any error of a shift that it needs no echo.
_FAST_COUPLING_HZ = 40.0
# Below this many turns of precession in a 90° pulse, the search may take pulses as instantaneous.
_BRIEF_TURNS = 0.01
# A direction that is reached with less than this share of the best amplitude is not worth a row.
_FAINT = 0.2
# With this many random changes of R, each direction that R can reach shows in at least one.
_TRIALS = 4

Slot = list[Steps]
"""The blocks that one place in a sequence may hold. The first is its default."""


@dataclass(frozen=True, eq=False)
class Words:
    """N sequences. picks: (N, slots), the block in each slot, with the fewest pulses first."""

    slots: list[Slot]
    picks: Array

    def __len__(self) -> int:
        return len(self.picks)

    def steps(self, index: int) -> Steps:
        """One of the sequences."""
        return sum((slot[k] for slot, k in zip(self.slots, self.picks[index], strict=True)), ())


@dataclass(frozen=True, eq=False)
class Search:
    """Sequences for one setting of the carriers. Arrays begin with an axis for the two senses."""

    request: Request
    carriers_ppm: Carriers
    _maps: dict[Steps, Array] = field(default_factory=dict, init=False, repr=False)
    _known: dict[object, tuple[Words, Array]] = field(default_factory=dict, init=False, repr=False)

    def propagators(self, steps: Steps) -> Array:
        """(2, n − 1, n − 1): what the steps make of a state's traceless part, recovery aside."""
        if steps not in self._maps:
            timed = self._timed(as_run(steps))
            self._maps[steps] = np.array([d.propagator(timed)[1:, 1:] for d in self._dynamics])
        return self._maps[steps]

    def changes(self, steps: Steps) -> Array:
        """(trials, 2, n − 1, n − 1): how `propagators` change with a few random changes of R."""
        timed = self._timed(as_run(steps))
        changed = [[d.propagator(timed)[1:, 1:] for d in both] for both in self._varied]
        return np.asarray(np.array(changed) - self.propagators(steps))

    def preparations(self, transverse: tuple[str, ...] | None = None) -> tuple[Words, Array]:
        """Sequences, and the states (2, N, n − 1) that they make of equilibrium.

        transverse: if given, a gradient leaves all other nuclei without coherence.
        """
        if transverse not in self._known:
            channels = self.request.channels
            rounds = [[self._pulses(channels), self._couplings, self._shifts]] * self._depth
            ending = [] if transverse is None else self._entry(transverse)
            words = _drawn(rounds, ending, _DRAWS[len(self.request)])
            rest = self._dynamics[0].system.equilibrium[1:]
            self._known[transverse] = words, self._through(words, rest[None], forward=True)[:, :, 0]
        return self._known[transverse]

    def readouts(self, observed: tuple[str, ...], brief: bool = False) -> tuple[Words, Array]:
        """Sequences, and the real signals (2, N, m, n − 1) that they give of a state.

        brief: no more than two pulses and no delay for a coupling, so that R hardly acts.
        """
        if (key := (observed, brief)) not in self._known:
            slots = [self._shifts, self._pulses(self.request.channels)]
            rounds = [slots] * 2 if brief else [[self._couplings, *slots]] * self._depth
            words = _drawn(rounds, [], _DRAWS[len(self.request)] // 3)
            self._known[key] = words, self._through(words, self.detector(observed), forward=False)
        return self._known[key]

    def detector(self, observed: tuple[str, ...]) -> Array:
        """(m, n − 1): the signals of an FID of each nucleus, whatever their noise."""
        system = self._dynamics[0].system
        return np.vstack([detector(self.request, system, nucleus)[:, 1:] for nucleus in observed])

    @cached_property
    def _dynamics(self) -> list[Dynamics]:
        system, relaxation = self.request.system(self.carriers_ppm), rough_relaxation(self.request)
        senses = [dict.fromkeys(system.channels, sense) for sense in (1, -1)]
        return [Dynamics(system, relaxation, senses=sense) for sense in senses]

    @cached_property
    def _varied(self) -> list[list[Dynamics]]:
        directions, relaxation = Rates(self.request).directions, rough_relaxation(self.request)
        # Drawn as matrices, so that they do not depend on the machine's choice of the directions.
        draws = np.random.default_rng(0).normal(size=(_TRIALS, *relaxation.shape))
        changes = np.tensordot(np.tensordot(draws, directions, ((1, 2), (1, 2))), directions, 1)
        return [
            [
                replace(d, relaxation=relaxation + 1e-3 * relaxation.max() * c)
                for d in self._dynamics
            ]
            for c in changes
        ]

    @property
    def _depth(self) -> int:
        """Pulses that it takes to reach any state: a product of k spins' operators takes k + 1."""
        return len(self.request) + 1

    def _timed(self, steps: Steps) -> Steps:
        request, system = self.request, self._dynamics[0].system
        turns = np.abs(system.values_hz[: len(request)] * request.p90_us).max() * 1e-6
        return with_lengths(request, steps) if turns > _BRIEF_TURNS else steps

    def _pulses(self, nuclei: Sequence[str]) -> Slot:
        """A 90° pulse of any phase, or none, on each of the nuclei."""
        request = self.request
        slot: Slot = []
        options = [
            [None, *range(0, 360, 45 if len(request.spins_of(nucleus)) > 1 else 90)]
            for nucleus in nuclei
        ]
        for phases in product(*options):
            groups: dict[int, list[str]] = {}
            for nucleus, phase in zip(nuclei, phases, strict=True):
                if phase is not None:
                    groups.setdefault(phase, []).append(nucleus)
            slot.append(tuple(Pulse(90, p, request.target(*hit)) for p, hit in groups.items()))
        return slot

    @cached_property
    def _shifts(self) -> Slot:
        """Nothing, or a delay in which two like spins drift 90°, 180° or 270° apart."""
        periods_s = [1 / self.request.separation_hz(*pair) for pair in self.request.like_pairs]
        return [(), *((Delay(rounded(k * t / 4, 4)),) for t in periods_s for k in (1, 2, 3))]

    @cached_property
    def _couplings(self) -> Slot:
        """Nothing, or a delay in which one coupling makes antiphase coherence, in whole or part.

        An echo makes the result depend neither on the shims nor on a shift that is a little off.
        A nearly equivalent pair needs a train of them, or SLIC, and is also offered the whole way
        to singlet order and back, which would hardly be drawn by chance.
        """
        request = self.request
        slot: Slot = [()]
        if request.is_nearly_equivalent:
            there = to_singlet(request)
            return list(dict.fromkeys([(), swap(request, 0.5), swap(request), there, there[::-1]]))
        for (a, b), j_hz in request.pairs.items():
            if not j_hz:
                continue
            # Full antiphase takes 1/(2J); when T2 is short, less is more.
            t2_s, rad_s = min(request.t2_s[a], request.t2_s[b]), math.pi * abs(j_hz)
            whole_s = math.atan(rad_s * t2_s) / rad_s
            like = request.nuclei[a] == request.nuclei[b]
            if len(request) == 2 and not like and abs(j_hz) > _FAST_COUPLING_HZ:
                slot.append((Delay(rounded(whole_s, 4)),))
                continue
            flip = Pulse(180, 0, request.target(request.nuclei[a], request.nuclei[b]))
            halves = [Delay(rounded(whole_s * share, 3)) for share in (0.5, 0.25)[: 1 + like]]
            slot += [(half, flip, half) for half in halves]
        return slot

    def _entry(self, transverse: tuple[str, ...]) -> list[Slot]:
        """A gradient, then pulses that leave every nucleus along z but those named."""
        request = self.request
        lone = [nucleus for nucleus in transverse if len(request.spins_of(nucleus)) == 1]
        slots: list[Slot] = [[(Gradient(),)]]
        if lone:
            slots.append([(Pulse(90, 90, request.target(*lone)),)])
        if like := [nucleus for nucleus in transverse if nucleus not in lone]:
            slots += [self._pulses(like), self._shifts, self._pulses(like)]
        return slots

    def _through(self, words: Words, vectors: Array, forward: bool) -> Array:
        """(2, N, m, n − 1): states (m, n − 1) after each word, or detectors before it."""
        result = np.tile(vectors, (2, len(words), 1, 1))
        places = list(zip(words.slots, words.picks.T, strict=True))
        for slot, picks in places if forward else reversed(places):
            for index in np.unique(picks):
                if block := slot[index]:
                    maps = self.propagators(block) * (1 - _PULSE_LOSS) ** _quarter_turns(block)
                    part = result[:, picks == index]
                    moved = part.reshape(2, -1, part.shape[-1]) @ (maps.mT if forward else maps)
                    result[:, picks == index] = moved.reshape(part.shape)
        return result


def spanning_preparations(states: Array, count: int, ridge: float = _FAINT**2) -> list[int]:
    """Those of the states (2, N, m) that spread most evenly over all m directions.

    A constant coordinate asks for a mean near zero too, which separates recovery from decay.
    """
    constant = np.full((*states.shape[:2], 1), np.linalg.norm(states, axis=2).max() / 3)
    rows = np.concatenate([constant, states], axis=2)[:, :, None]
    return sorted(least_variance(rows, [np.arange(states.shape[1])] * count, ridge))


def spanning_readouts(signals: Array, count: int) -> list[int]:
    """Those of the readouts (2, N, outputs, m) that together see all m directions best."""
    pools = [np.arange(signals.shape[1])] * count
    return sorted(set(least_variance(signals, pools, _FAINT**2 / signals.shape[3])))


def reached_directions(states: Array) -> Array:
    """(2, n − 1, m): an orthonormal basis of what some of the states (2, N, n − 1) reach well."""
    bases = np.linalg.eigh(states.mT @ states).eigenvectors
    reach = np.abs(states @ bases).max(axis=1)
    count = int((reach > _FAINT * reach.max()).sum(axis=1).max())
    order = np.argsort(-reach, axis=1, kind="stable")[:, None, :count]
    return np.take_along_axis(bases, order, axis=2)


def with_lengths(request: Request, steps: Steps) -> Steps:
    """The steps with each hard pulse as long as the request's 90° pulses imply."""
    return with_hard_pulses(steps, [1e-6 * p90_us for p90_us in request.p90_us])


def _quarter_turns(steps: Steps) -> float:
    return sum(
        step.angle_deg / 90 for step in steps if isinstance(step, Pulse) and not step.low_power
    )


def _drawn(rounds: list[list[Slot]], ending: list[Slot], count: int) -> Words:
    """Random words, which fill the first one, two, ... of the rounds, and always the ending."""
    rng = np.random.default_rng(0)
    depths = rng.integers(1, len(rounds) + 1, count)
    depths[: count // 50] = 0
    slots, columns = [], []
    for depth, group in [*enumerate(rounds), (-1, ending)]:
        for slot in group:
            slots.append(slot)
            columns.append(rng.integers(len(slot), size=count) * (depths > depth))
    picks = np.unique(np.array(columns).T, axis=0)
    sizes = sum(
        np.array([len(block) for block in slot])[column]
        for slot, column in zip(slots, picks.T, strict=True)
    )
    return Words(slots, picks[np.argsort(sizes, kind="stable")])
