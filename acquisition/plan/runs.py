"""One EXPNO of a plan: its rows, what the console adds to them, its time and its RF load."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from acquisition.physics.sequence import Delay, Gradient, Lock, Pulse, Repeat, Step, Steps
from nmrqpt.arrays import Array

Purpose = Literal["calibration", "reference", "grid", "driven", "check"]

# The durations below are those of Bruker's stock programs.
GRADIENT_PULSE_S = 1e-3
GRADIENT_RECOVERY_S = 200e-6
UNBLANK_S = 50e-6
SWITCH_S = 4e-6  # to change a power level, or to blank the gradient amplifier
GRADIENT_S = UNBLANK_S + GRADIENT_PULSE_S + GRADIENT_RECOVERY_S + SWITCH_S
# Low power for longer than this is irradiation during a delay, as in Bruker's presaturation. No
# public program has a single pulse of many seconds.
_LONGEST_PULSE_S = 0.01
DISK_S = 0.03  # d11: before each scan, and again after each row
# Times are whole multiples of 0.1 µs, which the clock of every Avance console can count.
TIME_DIGITS = 7
PHASE_DIGITS = 2


def as_run(steps: Steps) -> Steps:
    """The steps that the pulse program really runs for these, and so those of the protocol.

    A gradient is followed by the time that it takes, and low power has the time to switch the
    power on each side, and to end an irradiation. Times and phases are rounded as in the program,
    and whatever lasts no time is dropped. Apply it once: as_run(a + b) is as_run(a) + as_run(b).

    >>> as_run((Lock(160, 1.5), Delay(0)))
    (Delay(seconds=4e-06), Lock(field_hz=160, seconds=1.5, phase_deg=0.0, spins=None), \
Delay(seconds=8e-06))
    """
    return tuple(part for step in steps for part in _step_as_run(step))


# Most steps of a plan are those of its saturation, which every row repeats.
@lru_cache(maxsize=4096)
def _step_as_run(wanted: Step) -> Steps:
    match on_clock((wanted,)):
        case (Gradient() as step,):
            return step, Delay(round(GRADIENT_S, TIME_DIGITS))
        case (Lock() | Pulse(low_power=True) as step,):
            return Delay(SWITCH_S), step, Delay((1 + is_irradiation(step)) * SWITCH_S)
        case (Repeat() as step,):
            return (Repeat(as_run(step.steps), step.count),)
        case steps:
            return steps


def on_clock(steps: Steps) -> Steps:
    """The steps with times and phases as a program can state them, less those that do nothing."""
    result: list[Step] = []
    for step in steps:
        if isinstance(step, Pulse | Lock):
            step = replace(step, phase_deg=round(step.phase_deg % 360, PHASE_DIGITS) % 360)
        match step:
            case Delay() | Lock():
                step = replace(step, seconds=round(step.seconds, TIME_DIGITS))
                acts = step.seconds != 0
            case Pulse():
                step = replace(step, length_s=round(step.length_s, TIME_DIGITS))
                acts = step.angle_deg != 0
            case Repeat():
                step = Repeat(on_clock(step.steps), step.count)
                acts = bool(step.count and step.steps)
            case _:
                acts = True
        if acts:
            result.append(step)
    return tuple(result)


def leaves(steps: Steps) -> Iterator[Step]:
    """Every step but the loops themselves, those inside a loop once."""
    for step in steps:
        if isinstance(step, Repeat):
            yield from leaves(step.steps)
        else:
            yield step


def low_power_field(step: Pulse | Lock) -> tuple[float, float]:
    """The nutation frequency in Hz, and the length in s, of a lock or a low-power pulse."""
    if isinstance(step, Lock):
        return step.field_hz, step.seconds
    return step.angle_deg / 360 / step.length_s, step.length_s


def is_irradiation(step: Pulse | Lock) -> bool:
    """Whether a low-power step is written as `cw` during a delay, rather than as a pulse."""
    return low_power_field(step)[1] > _LONGEST_PULSE_S


def power_share(field_hz: float, p90_us: float) -> float:
    """The power of a field as a share of that of the calibrated pulse: (4 p90 ν₁)²."""
    return (4e-6 * p90_us * field_hz) ** 2


@dataclass(frozen=True, eq=False)
class Run:
    """One EXPNO, a pseudo-2D experiment.

    title: a few words for the operator. EXPNOs with the same title share a line of the sheet.
    nuclei: that of each spin, to which the `spins` of a step refer. A step must take all the
        spins of a nucleus or none.
    carriers_ppm, p90_us: for each nucleus; the pulses are those assumed in planning.
    td: real points in an FID.
    rows: the steps wanted, from the start of a scan to its FID. `as_run` adds the console's own
        delays. A hard pulse has no `length_s`; one of low power must have it.
    vdlist_s, vclist: one entry for each row, if the EXPNO is to store a list. The program reads
        it wherever all rows have their entry as a delay, or as the count of a loop.
    d1_s, d20_s: if given, the program calls delays of just this length d1 or d20.
    decoupled: a nucleus and its carrier in ppm. Its power is the template's, and not in `loads`.
    """

    expno: int
    purpose: Purpose
    title: str
    observed: str
    nuclei: tuple[str, ...]
    carriers_ppm: Mapping[str, float]
    p90_us: Mapping[str, float]
    sweep_hz: float
    td: int
    rows: tuple[Steps, ...]
    scans: int = 1
    vdlist_s: tuple[float, ...] = ()
    vclist: tuple[int, ...] = ()
    d1_s: float | None = None
    d20_s: float | None = None
    decoupled: tuple[str, float] | None = None

    @property
    def channels(self) -> tuple[str, ...]:
        """The nuclei that are pulsed: the observed one, then the others in the spins' order."""
        return tuple(dict.fromkeys((self.observed, *self.nuclei)))

    @property
    def routing(self) -> dict[str, int]:
        """Nucleus → its channel, 1 for f1. One that is decoupled takes f2, as is usual."""
        nuclei = dict.fromkeys((self.observed, *(self.decoupled or ())[:1], *self.nuclei))
        return {nucleus: f for f, nucleus in enumerate(nuclei, 1)}

    @property
    def fid_s(self) -> float:
        """The acquisition time."""
        return self.td / (2 * self.sweep_hz)

    def channels_of(self, step: Pulse | Lock) -> tuple[str, ...]:
        """The nuclei that a step irradiates, in the order of the channels."""
        spins = range(len(self.nuclei)) if step.spins is None else step.spins
        hit = {self.nuclei[spin] for spin in spins}
        if sum(nucleus in hit for nucleus in self.nuclei) != len(spins):
            raise ValueError(f"{step}: a channel cannot irradiate only some of its spins")
        return tuple(nucleus for nucleus in self.channels if nucleus in hit)

    def row_s(self, row: Steps) -> float:
        """The magnet time of a row, one of `rows` or any other, with all its scans."""
        return self.scans * float(self._scan(row)[:, 0].sum()) + DISK_S

    @cached_property
    def duration_s(self) -> float:
        """The magnet time, without the seconds that TopSpin needs between EXPNOs."""
        return sum(map(self.row_s, self.rows))

    @cached_property
    def duty_cycle(self) -> float:
        """The highest mean power in any second, summed over the channels.

        Each channel's power counts as a share of that of its calibrated pulse.
        """
        return float(self.loads().sum(axis=(1, 2)).max())

    def loads(self) -> Array:
        """(seconds, 2, channels): the duty cycle of hard pulses, and that of low power.

        The seconds are all that begin or end where the power changes, so the worst is among them.
        """
        scans = []
        for scan in map(self._scan, self.rows):
            scans += [scan] * min(self.scans, 2 + int(1 / scan[:, 0].sum()))
        times_s, *energies = np.concatenate([0 * scans[0][:1], *scans]).cumsum(axis=0).T
        starts_s = np.concatenate([times_s, times_s - 1])
        spent = [
            np.interp(starts_s + 1, times_s, energy) - np.interp(starts_s, times_s, energy)
            for energy in energies
        ]
        return np.transpose(spent).reshape(-1, 2, len(self.channels))

    @cached_property
    def longest_burst(self) -> tuple[float, float]:
        """The most that hard pulses turn one nucleus without a gap: in degrees, and in s."""
        bursts = [(0.0, 0.0)]
        for row in self.rows:
            turned: dict[str, float] = {}
            # Twice, since the last pulses of a loop may join its first.
            twice = [s.steps * min(s.count, 2) if isinstance(s, Repeat) else (s,) for s in row]
            for step in leaves(on_clock(sum(twice, ()))):
                if not isinstance(step, Pulse) or step.low_power:
                    turned = {}
                    continue
                turned = {n: turned.get(n, 0) + step.angle_deg for n in self.channels_of(step)}
                bursts += [(deg, 1e-6 * self.p90_us[n] * deg / 90) for n, deg in turned.items()]
        return max(bursts)

    @property
    def locks(self) -> list[Lock]:
        """The spin locks of all rows."""
        return [s for row in self.rows for s in leaves(row) if isinstance(s, Lock) and s.seconds]

    def _scan(self, row: Steps) -> Array:
        before_s = DISK_S + 2 * SWITCH_S * bool(self.decoupled)
        return self._timeline((Delay(before_s), *as_run(row), Delay(self.fid_s)))

    def _timeline(self, steps: Steps) -> Array:
        """(intervals, 1 + 2 channels): each one's length, and its energies as in `loads`, in s."""
        for step in set(steps) - self._intervals.keys():
            self._intervals[step] = self._interval(step)
        return np.concatenate([self._intervals[step] for step in steps])

    @cached_property
    def _intervals(self) -> dict[Step, Array]:
        return {}

    def _interval(self, step: Step) -> Array:
        count = len(self.channels)
        interval = np.zeros((1, 1 + 2 * count))
        match step:
            case Repeat():
                return np.tile(self._timeline(step.steps), (step.count, 1))
            case Delay():
                interval[0, 0] = step.seconds
            case Lock() | Pulse(low_power=True):
                field_hz, interval[0, 0] = low_power_field(step)
                for nucleus in self.channels_of(step):
                    energy_s = interval[0, 0] * power_share(field_hz, self.p90_us[nucleus])
                    interval[0, 1 + count + self.channels.index(nucleus)] = energy_s
            case Pulse():
                for nucleus in self.channels_of(step):
                    length_s = 1e-6 * self.p90_us[nucleus] * step.angle_deg / 90
                    interval[0, 1 + self.channels.index(nucleus)] = length_s
                interval[0, 0] = interval.max()
        return interval


@dataclass(frozen=True, eq=False)
class Acquisition:
    """All that the spectrometer and its operator are given.

    runs: in the order of acquisition. The trial acquires those whose purpose is calibration.
    mhz: the frequency of each nucleus.
    duty_limit: the highest `Run.duty_cycle`, and the highest power of a lock, that is allowed.
    protocol: the text of protocol.yaml.
    facts, warnings: labelled lines and cautions for the sheet.
    """

    title: str
    runs: tuple[Run, ...]
    mhz: Mapping[str, float]
    duty_limit: float
    protocol: str
    facts: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()
