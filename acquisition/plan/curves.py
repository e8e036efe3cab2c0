"""The decay curves that a plan can choose from: preparation, kind of delay, and readout."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from acquisition.physics.sequence import Steps, duration_s
from acquisition.plan.evolutions import Evolving
from acquisition.plan.request import Request, rounded
from acquisition.plan.runs import Run, as_run
from acquisition.plan.scan import Scan
from acquisition.plan.sequences import (
    Search,
    reached_directions,
    spanning_preparations,
    spanning_readouts,
)
from nmrqpt.arrays import Array
from nmrqpt.bases import pauli_names

# Delays in units of the lifetime of what survives them. Any three neighbours make a curve.
_LADDER = (0.3, 0.5, 0.85, 1.4, 2.3)
_SHORT_LADDER = (0.35, 0.6, 1.0, 1.7)
# Singlet order outlives the rest, in a strong lock between like spins.
_SINGLET_RUNGS = (3.9, 6.5)
# Amplifiers and probes are specified for low power over tens of seconds, as in presaturation.
LONGEST_LOCK_S = 25.0
# These bound the number of candidates for three like spins, and so the time to plan.
_MOST_PREPARATIONS, _MOST_READOUTS = 16, 5


@dataclass(frozen=True, eq=False)
class Family:
    """Every preparation with every delay and every readout, in one EXPNO."""

    evolving: Evolving
    observed: str
    preparations: tuple[Steps, ...]
    delays_s: tuple[float, ...]
    readouts: tuple[Steps, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of preparations, delays and readouts."""
        return len(self.preparations), len(self.delays_s), len(self.readouts)

    def run(self, scan: Scan, rows: Iterable[tuple[int, float, int]]) -> Run:
        """The EXPNO of these rows: each a preparation's index, a delay, and a readout's index."""
        evolving = self.evolving
        steps = (
            scan.row(self.preparations[p], evolving.steps(t), self.readouts[r]) for p, t, r in rows
        )
        return scan.run("driven", evolving.title, self.observed, steps, evolving.carriers_ppm)

    def row_times_s(self, scan: Scan) -> Array:
        """The magnet time of each row, in that `shape`."""
        run = self.run(scan, [])
        before_s, after_s = (
            np.array([sum(map(duration_s, as_run(steps))) for steps in sequences])
            for sequences in (self.preparations, self.readouts)
        )
        own_s = np.add.outer(np.add.outer(before_s, self.delays_s), after_s)
        return np.asarray(run.row_s(scan.row()) + run.scans * own_s)


def preferred(seconds: float) -> float:
    """The nearest of 1, 1.3, 1.6, 2, 2.5, ..., ten to a decade.

    The fit's work and memory grow with the number of different delays.

    >>> preferred(0.44), preferred(2.9)
    (0.4, 3.2)
    """
    return rounded(10 ** (round(10 * math.log10(seconds)) / 10), 2)


def families(request: Request, evolutions: list[Evolving]) -> Iterator[Family]:
    """For each kind of delay and each nucleus, sequences that make and see what survives it."""
    settings: dict[tuple[float, ...], list[Evolving]] = {}
    for evolving in evolutions:
        settings.setdefault(tuple(evolving.carriers_ppm.values()), []).append(evolving)
    for group in settings.values():
        search = Search(request, group[0].carriers_ppm)
        for evolving in group:
            yield from _families_of(search, evolving)


def _families_of(search: Search, evolving: Evolving) -> Iterator[Family]:
    """One family for each observed nucleus. They share their preparations and delays."""
    request = search.request
    words, states = search.preparations(evolving.transverse)
    trial_s = min(request.t2_s)
    wanted = _own_operators(evolving)[:, None]
    maps = wanted * search.propagators(evolving.steps(trial_s))
    survivors = states @ maps.mT
    basis = reached_directions(survivors)
    count = basis.shape[2]
    chosen = spanning_preparations(
        survivors @ basis, min(_preparations(request, count), _MOST_PREPARATIONS)
    )
    preparations = tuple(dict.fromkeys(map(words.steps, chosen)))
    surviving_share = np.median(np.linalg.svd(basis.mT @ maps, compute_uv=False))
    delays_s = _delays_s(evolving, lifetime_s=-trial_s / math.log(surviving_share))
    # The true R may turn what was prepared into more than the rough one does: XX into YY, if zero-
    # and double-quantum coherence decay differently. The readouts must see that too.
    changes = wanted * search.changes(evolving.steps(trial_s))
    turned = np.concatenate(states[:, chosen] @ changes.mT, axis=1)
    scale = np.abs(survivors).max() / np.abs(turned).max()
    basis = reached_directions(np.concatenate([survivors, scale * turned], axis=1))
    for nucleus in request.channels:
        words, signals = search.readouts((nucleus,))
        lines = len(request.spins_of(nucleus)) * 2 ** (len(request) - 1)
        # A coherence of k spins shows in one pattern of the lines only, whatever their number, and
        # each readout sees two of its 2ᵏ phases.
        count = min(
            max(2 + basis.shape[2] // lines, 2 ** (len(evolving.nuclei) - 1)), _MOST_READOUTS
        )
        chosen = spanning_readouts(signals @ basis[:, None], count)
        yield Family(evolving, nucleus, preparations, delays_s, tuple(map(words.steps, chosen)))


def _own_operators(evolving: Evolving) -> Array:
    """(d² − 1,): true for the operators that a delay is there for.

    An echo on several nuclei is for the coherence of all of them. The rest has simpler echoes.
    """
    request, names = evolving.request, pauli_names(len(evolving.request))[1:]
    shared = len(evolving.nuclei) > 1 and evolving.field_hz is None
    groups = [request.spins_of(nucleus) for nucleus in evolving.nuclei] if shared else []
    return np.array([all(any(n[k] in "XY" for k in spins) for spins in groups) for n in names])


def _preparations(request: Request, directions: int) -> int:
    """Both signs of every direction, or for three spins just enough to span them."""
    return directions + 1 if len(request) == 3 else 2 * directions + 2


def _delays_s(evolving: Evolving, lifetime_s: float) -> tuple[float, ...]:
    """The delays of a family, for states that decay with about this lifetime."""
    request = evolving.request
    ladder: tuple[float, ...] = _SHORT_LADDER if len(request) == 3 else _LADDER
    if evolving.field_hz is not None:
        centred = evolving.carriers_ppm == request.centres_ppm
        if centred and len(request) == 2 and request.like_pairs:
            ladder += _SINGLET_RUNGS
        lifetime_s = min(lifetime_s, LONGEST_LOCK_S / ladder[3])
        ladder = tuple(x for x in ladder if x * lifetime_s <= 1.001 * LONGEST_LOCK_S)
    return tuple(preferred(x * lifetime_s) for x in ladder)
