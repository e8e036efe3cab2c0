"""The ways in which spins can spend a relaxation delay: free, in an echo, or in a spin lock.

A delay shows only the part of R that commutes with its Hamiltonian, so a plan needs several.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product

from acquisition.physics.sequence import Delay, Lock, Pulse, Steps
from acquisition.plan.request import Carriers, Request, rounded

# The share of the duty limit that a lock may take, with a 90° pulse this much longer than planned.
_LOCK_SHARE = 0.8
P90_MARGIN = 1.5
# The same share for a train of echoes.
_TRAIN_SHARE = 0.7
# At 0.16 % of the power of a 10 µs pulse, this is 25 times any likely error of the carrier.
_STRONG_HZ = 1000.0
# Weak locks of two like spins, in units of their separation: fields, and carriers from the middle.
# None is in the middle, where the zero-quantum mode neither dephases nor keeps a known phase.
# Three spins have up to three pairs, and get fewer locks for each.
_WEAK_FIELDS: dict[int, tuple[float, ...]] = {1: (), 2: (0.5, 1, 2), 3: (0.5, 1.25)}
_WEAK_CARRIERS: dict[int, tuple[float, ...]] = {
    1: (),
    2: (-1.5, -1, -0.5, -0.25, 0.25, 0.5, 1, 1.5),
    3: (-1, -0.5, 0.5, 1),
}
# For a nearly equivalent pair, in units of J. At each carrier the fit must work out all of its
# trains of pulses anew.
_FEW_WEAK_CARRIERS = (-1.0, 0.5)
# Offset × 90° length up to which a carrier may lie from a spin. A 90° pulse still brings it into
# the transverse plane, and the composite pulse refocuses it.
REACH_TURNS = 0.1
# Where two nuclei are locked, one is this many fields off resonance. At equal effective fields
# (Hartmann and Hahn's match) the signal would hang on small differences between the two coils.
_MISMATCH = 0.7
# The effective fields then differ by J, which mixes the states by about 20°.
_FIELD_OVER_J = 4.5


@dataclass(frozen=True, eq=False)
class Evolving:
    """One kind of delay.

    nuclei: those that are refocused or locked. All others must be along z, since the magnet
        would dephase them. field_hz: that of the lock, or None for an echo or a free delay.
    """

    request: Request
    carriers_ppm: Carriers
    nuclei: tuple[str, ...] = ()
    field_hz: float | None = None

    @property
    def title(self) -> str:
        """A few words for the operator."""
        if not self.nuclei:
            return "Free delays"
        return "Echoes" if self.field_hz is None else "Spin locks"

    @property
    def transverse(self) -> tuple[str, ...] | None:
        """`nuclei`, if a gradient must clear the others; None if all spins are of that nucleus."""
        return None if self.nuclei and len(self.request.channels) == 1 else self.nuclei

    def steps(self, seconds: float) -> Steps:
        """The delay, of that length."""
        if not self.nuclei:
            return (Delay(seconds),)
        spins = self.request.target(*self.nuclei)
        if self.field_hz is None:
            return (Delay(seconds / 2), *refocusing(0, spins), Delay(seconds / 2))
        return (Lock(self.field_hz, seconds, 0, spins),)


def refocusing(phase_deg: float = 0, spins: tuple[int, ...] | None = None) -> Steps:
    """A composite 180° rotation, which forgives errors of both B1 and offset.

    It leaves under 0.4 % unrefocused with B1 up to 25 % off, where one pulse leaves 15 %.
    """
    return tuple(Pulse(180, (phase_deg + turn) % 360, spins) for turn in (60, 210, 120, 210, 60))


def echoes_per_second(request: Request, nucleus: str, pulses: Steps) -> float:
    """As many echoes with these refocusing pulses as the duty cycle allows."""
    quarter_turns = sum(pulse.angle_deg for pulse in pulses if isinstance(pulse, Pulse)) / 90
    pulses_s = 1e-6 * quarter_turns * P90_MARGIN * request.mean(request.p90_us, nucleus)
    return _TRAIN_SHARE * request.duty_cycle / pulses_s


def strongest_field_hz(request: Request, *nuclei: str) -> float:
    """The lock on these nuclei at once that still keeps well within the duty cycle.

    Callers take 95 % of it, so that rounding to two digits cannot exceed it.
    """
    p90_s = [1e-6 * P90_MARGIN * request.mean(request.p90_us, nucleus) for nucleus in nuclei]
    return math.sqrt(_LOCK_SHARE * request.duty_cycle) / (4 * math.hypot(*p90_s))


def strong_field_hz(request: Request, *nuclei: str) -> float:
    """A lock that far exceeds the shift differences, and dephases in a small part of T2.

    At six times their span, it tilts the spins by under 5°. With 300 turns in T2, a spread of B1 of
    1 % has dephased what nutates by the shortest delay.
    """
    spans_hz = [6 * request.span_hz(nucleus) for nucleus in nuclei]
    wanted_hz = max(_STRONG_HZ, 300 / min(request.t2_s), *spans_hz)
    return rounded(min(wanted_hz, 0.95 * strongest_field_hz(request, *nuclei)), 2)


def has_echoes(request: Request, *nuclei: str) -> bool:
    """Whether a plan may have Hahn echoes on just these nuclei.

    A neighbour is refocused along with the spins of its nucleus, so even a coupling that splits no
    line modulates their echoes. Spin locks measure the same rates, and are free of that.
    """
    return not request.neighbours or nuclei != request.nuclei[:1]


def evolutions(request: Request) -> list[Evolving]:
    """All the kinds of delay that the planner may choose from."""
    centres, channels = request.centres_ppm, request.channels
    found = [
        Evolving(request, centres, nuclei)
        for count in range(len(channels) + 1)
        for nuclei in combinations(channels, count)
        if has_echoes(request, *nuclei)
    ]
    for nucleus in channels:
        found.append(Evolving(request, centres, (nucleus,), strong_field_hz(request, nucleus)))
    found += _weak_locks(request)
    if len(request) == 3:
        found += _double_locks(request)
    return found


def _double_locks(request: Request) -> Iterator[Evolving]:
    """Locks on two nuclei at once, near enough to a match that their coupling mixes the states.

    Only that tells in-phase from antiphase decay of their zero- and double-quantum coherence.
    """
    for nuclei in combinations(request.channels, 2):
        spins = {frozenset(pair) for pair in product(*map(request.spins_of, nuclei))}
        j_hz = max(abs(j) for pair, j in request.pairs.items() if frozenset(pair) in spins)
        strong_hz = strong_field_hz(request, *nuclei)
        mixing_hz = rounded(min(max(_FIELD_OVER_J * j_hz, strong_hz / 10), strong_hz), 2)
        moved = min(reversed(nuclei), key=lambda nucleus: len(request.spins_of(nucleus)))
        for field_hz in [strong_hz, mixing_hz] if mixing_hz < 0.7 * strong_hz else [strong_hz]:
            yield Evolving(request, _moved(request, moved, _MISMATCH * field_hz), nuclei, field_hz)


def _weak_locks(request: Request) -> Iterator[Evolving]:
    """Locks that tilt two like spins by different angles."""
    fields, carriers = _WEAK_FIELDS[len(request)], _WEAK_CARRIERS[len(request)]
    if request.is_nearly_equivalent:
        carriers = _FEW_WEAK_CARRIERS
    seen = set()
    for a, b in request.like_pairs:
        nucleus, separation_hz = request.nuclei[a], request.separation_hz(a, b)
        middle_ppm = (request.shifts_ppm[a] + request.shifts_ppm[b]) / 2
        middle_hz = (middle_ppm - request.centres_ppm[nucleus]) * request.mhz_of(nucleus)
        # On one spin, the pulses must still turn the other.
        reach_hz = 1e6 * REACH_TURNS / request.p90_us[a] - request.span_hz(nucleus) / 2
        highest_hz = 0.95 * strongest_field_hz(request, nucleus)
        for carrier in carriers:
            offset_hz = middle_hz + carrier * max(
                request.difference_hz(a, b), abs(request.pairs[a, b])
            )
            for field in fields if abs(offset_hz) <= reach_hz else ():
                moved = _moved(request, nucleus, offset_hz)
                field_hz = rounded(min(field * separation_hz, highest_hz), 2)
                if (moved[nucleus], field_hz) not in seen:
                    seen.add((moved[nucleus], field_hz))
                    yield Evolving(request, moved, (nucleus,), field_hz)


def _moved(request: Request, nucleus: str, offset_hz: float) -> Carriers:
    centres = request.centres_ppm
    return centres | {nucleus: round(centres[nucleus] + offset_hz / request.mhz_of(nucleus), 4)}
