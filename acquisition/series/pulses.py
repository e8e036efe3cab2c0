"""What relaxes in the stepped period, from the pulses within it and on either side of it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import dropwhile, groupby

from acquisition.programs.events import Irradiation
from acquisition.programs.timing import Played, RowTiming

# An echo train that is pulsed for more of its time than this is in effect a spin lock.
_LOCKED_SHARE = 0.8
# A 180° pulse is twice as long as a 90° pulse; the pulse before a spin lock is as long.
_INVERSION_RATIO = 1.5
# Presaturation takes 25 to 100 Hz, so as to spare the other lines.
_STRONGEST_PRESATURATION_HZ = 150.0
# Singlet order takes 1/(√2 Δν) by SLIC, and longer by echoes. Composite pulses, trim pulses and
# the selective pulses of solvent suppression are over sooner.
_SHORTEST_CONVERSION_S = 5e-3
# SLIC's field equals J, and few couplings between like spins are larger.
_STRONGEST_SLIC_HZ = 500.0
# A 180° pulse on a nucleus of low γ takes up to 200 µs; a selective one takes milliseconds.
_LONGEST_HARD_PULSE_S = 5e-4


@dataclass(frozen=True)
class Evidence:
    """What the pulses suggest. Only if it is `certain` does it overrule the program's name."""

    kind: str
    channel: int
    certain: bool


def read_pulses(timing: RowTiming, named: str | None) -> Evidence | None:
    """The kind of series and the channel that relaxes; None if it is no relaxation series.

    named: the kind that the program's name suggests, which settles what the pulses leave open.
    """
    if all(played.event.kind == "gradient" for played in timing.stepped):
        return None
    seen = _by_period(timing, named)
    if not (seen and seen.kind in ("cpmg", "echo")) and (channel := _singlet_channel(timing)):
        return Evidence("singlet", channel, certain=True)
    if seen and named == "singlet":  # there are more ways to singlet order than are known here
        return Evidence(seen.kind, seen.channel, certain=False)
    return seen


def _by_period(timing: RowTiming, named: str | None) -> Evidence | None:
    pulsed: Counter[int] = Counter()
    irradiated_s: dict[int, float] = {}
    for played in timing.period:
        if played.event.rf:
            pulsed[played.event.rf.channel] += played.times
        for channel in {rf.channel for rf in _fields(played)}:
            irradiated_s[channel] = (
                irradiated_s.get(channel, 0) + played.event.seconds * played.times
            )
    decoupled = {rf.channel for p in timing.period for rf in p.line.background if rf.kind == "cpd"}
    opening = _nearest_pulses(reversed(timing.before), decoupled)
    closing = _nearest_pulses(timing.after, decoupled)
    storing = min(opening.keys() & closing.keys() or closing.keys(), default=0)

    if not irradiated_s:
        return Evidence("recovery", storing, storing not in decoupled) if closing else None
    if storing in opening and not (opening | closing).keys() & irradiated_s.keys():
        # One nucleus rests along z while another is pulsed, which suppresses cross-correlation.
        return Evidence("recovery", storing, certain=False)
    if storing in opening and storing in irradiated_s:
        inverted = opening[storing] > _INVERSION_RATIO * closing[storing]
        fields = [rf for p in timing.period for rf in _fields(p) if rf.channel == storing]
        if all(timing.field_hz(rf) < _STRONGEST_PRESATURATION_HZ for rf in fields):
            # After a weak spin lock, one pulse alone would turn the signal to z, not read it.
            read = sum(bool(played.event.rf) for played in timing.after) == 1
            if inverted or read or (named and named.endswith("recovery")):
                return Evidence("recovery", storing, certain=inverted)
        elif storing not in pulsed and (inverted or (named and named.endswith("-recovery"))):
            return Evidence("recovery", storing, certain=False)  # cw of some other strength

    period_s = sum(played.total_s for played in timing.period)
    locked = [channel for channel, s in irradiated_s.items() if s > _LOCKED_SHARE * period_s]
    if not locked and pulsed:
        kind = "echo" if timing.counts is None else "cpmg"
        return Evidence(kind, pulsed.most_common(1)[0][0], certain=not closing)
    # Two spin locks are a cross-polarisation; one without excitation is a nutation.
    locked = [channel for channel in locked if channel in opening or channel in pulsed]
    if len(locked) != 1 or locked[0] not in opening:
        return None
    return Evidence("t1rho", locked[0], certain=timing.counts is None or named != "cpmg")


def _fields(played: Played) -> list[Irradiation]:
    """The pulse, and whatever `cw` is on meanwhile."""
    cw = [rf for rf in played.line.background if rf.kind == "cw"]
    return [played.event.rf, *cw] if played.event.rf else cw


def _nearest_pulses(events: Iterable[Played], decoupled: set[int]) -> dict[int, float]:
    """The length on each channel of the pulses in the first line that has any.

    Pulses on a channel that is being decoupled only bracket the decoupling, and come last.
    """
    pulses = [(played, played.event.rf.channel) for played in events if played.event.rf]
    pulses = [pulse for pulse in pulses if pulse[1] not in decoupled] or pulses
    return {
        channel: played.event.seconds
        for played, channel in pulses
        if played.place[0] == pulses[0][0].place[0]
    }


def _singlet_channel(timing: RowTiming) -> int | None:
    """The one pulsed channel, if a coupling acts on its excited spins before the period and after.

    That is how M2S, SLIC and their kin make singlet order, and read it. A recovery needs neither,
    and a transfer between nuclei has pulses on both.
    """
    pulses = [played for played in timing.before + timing.after if played.event.rf]
    channels = {played.event.rf.channel for played in pulses if played.event.rf}
    if len(channels) != 1 or (excitation := next(filter(_is_hard, timing.before), None)) is None:
        return None
    channel = channels.pop()

    def converts(events: Sequence[Played]) -> bool:
        """Whether a stretch without gradients has a weak spin lock, or echoes that last as long."""
        driven = [k for k, p in enumerate(events) if channel in (rf.channel for rf in _fields(p))]
        events = events[driven[0] : driven[-1] + 1] if driven else ()
        refocusing_s = _INVERSION_RATIO * excitation.event.seconds
        echoes = any(_is_hard(p) and p.event.seconds > refocusing_s for p in events)
        weak_s = sum(
            played.event.seconds * played.times
            for played in events
            for rf in _fields(played)
            if rf.channel == channel and not timing.field_hz(rf) > _STRONGEST_SLIC_HZ
        )
        return (sum(p.total_s for p in events) if echoes else weak_s) > _SHORTEST_CONVERSION_S

    # Before the period, a long pulse on spins that are not yet excited only inverts or saturates.
    made = (
        converts(list(dropwhile(lambda played: not _is_hard(played), stretch)))
        for stretch in _between_gradients(timing.before)
    )
    return channel if any(made) and any(map(converts, _between_gradients(timing.after))) else None


def _is_hard(played: Played) -> bool:
    return played.event.rf is not None and played.event.seconds < _LONGEST_HARD_PULSE_S


def _between_gradients(events: Sequence[Played]) -> list[list[Played]]:
    stretches = groupby(events, key=lambda played: played.event.kind == "gradient")
    return [list(stretch) for is_gradient, stretch in stretches if not is_gradient]
