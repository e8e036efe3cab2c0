"""The Bruker pulse program that runs the rows of one EXPNO, exactly as `as_run` gives them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, pairwise
from textwrap import wrap

from acquisition.bruker.channels import DECOUPLING_LEVELS, HARD_PULSES
from acquisition.physics.sequence import (
    Delay,
    Gradient,
    Lock,
    Pulse,
    Repeat,
    Step,
    Steps,
    duration_s,
)
from acquisition.plan import gradients, runs
from acquisition.plan.runs import Run

UNTESTED = (
    "nmrqpt's pulse programs and scripts have not yet run on a spectrometer. "
    "They were checked in simulation only."
)
_FIRST_USE = "On first use, check that ased compiles it without a message, and run the trial."
# Every pulse and the receiver turn together, so each scan gives the same signal for any NS.
_CYCLE_QUARTERS = (0, 2, 1, 3)
# Low power takes PLW and CNST of the same number. The first few are the hard pulses' levels, and
# PLW12 and PLW13 are the decoupler's.
_LEVELS = (10, 11, *range(14, 64))
_PHASE_PROGRAMS = range(31)  # ph31 is the receiver's
_GRADIENTS = range(1, 32)
# The deuterium lock is held from the first gradient of a train to the last, since it would chase
# each of them. Over a longer gap than this it has time to settle, and the field to drift.
_LONGEST_HOLD_S = 0.5


@dataclass(frozen=True)
class Program:
    """A pulse program and what it needs.

    parameters: under TopSpin's names, all that the text uses but the operator's calibration.
    low_power: the name of each parameter that holds a field in Hz → its nucleus.
    """

    text: str
    parameters: dict[str, float | str]
    low_power: dict[str, str]


@dataclass(frozen=True)
class _ListedDelay:
    """The row's entry of the vdlist."""


@dataclass(frozen=True)
class _ListedLoop:
    """A loop whose count is the row's entry of the vclist."""

    steps: Steps


@dataclass(frozen=True)
class _TrainGradient:
    """A gradient, and whether it is the first and the last of its train."""

    first: bool
    last: bool


_Item = Step | _ListedDelay | _ListedLoop | _TrainGradient
_Row = tuple[_Item, ...]


def write_program(run: Run) -> Program:
    """The program of a run. What all rows begin and end with is written once; l2 picks the rest.

    Raises ValueError for rows that a console cannot run, which is the planner's fault.
    """
    rows = _with_lists(run, [unrolled(runs.on_clock(row)) for row in run.rows])
    start = _shared_start(rows)
    end = _shared_start([row[len(start) :][::-1] for row in rows])[::-1]
    middles = [row[len(start) : len(row) - len(end)] for row in rows]

    writer = _Writer(run)
    body = writer.lines(start, _GRADIENTS.start)
    first_free = writer.next_gradient
    for middle in filter(None, dict.fromkeys(middles)):
        condition = _condition([k for k, other in enumerate(middles) if other == middle], len(rows))
        lines = writer.lines(middle, first_free)
        body += [f'  if "{condition}"', "  {", *lines, "  }"]
    body += writer.lines(end, writer.next_gradient)
    return writer.finish(body, counts_rows=any(middles))


def duration(seconds: float) -> str:
    """As the pulse language writes a time: `4u`, `1.254m` or `3.2s`."""
    unit, factor = ("s", 1) if seconds >= 1 else ("m", 1e3) if seconds >= 1e-3 else ("u", 1e6)
    return decimal(seconds * factor) + unit


def decimal(value: float) -> str:
    """Without an exponent, which TopSpin may not accept."""
    return f"{value:.9f}".rstrip("0").rstrip(".")


def unrolled(steps: Steps) -> Steps:
    """Loops that hold a gradient written out, so that each round has a strength of its own."""
    result: list[Step] = []
    for step in steps:
        if isinstance(step, Repeat) and Gradient() in runs.leaves(step.steps):
            result += unrolled(step.steps) * step.count
        else:
            result.append(step)
    return tuple(result)


def _with_lists(run: Run, rows: Sequence[Steps]) -> list[_Row]:
    """The rows, with a marker at each place where all of them have their entry of a list."""
    marked: list[list[_Item]] = [list(row) for row in rows]
    delays = tuple(Delay(round(seconds, runs.TIME_DIGITS)) for seconds in run.vdlist_s)
    for place, column in enumerate(zip(*rows, strict=False)):
        loops = [step for step in column if isinstance(step, Repeat)]
        if column == delays:
            for row in marked:
                row[place] = _ListedDelay()
        elif len(loops) == len(rows) and tuple(loop.count for loop in loops) == run.vclist:
            for row, loop in zip(marked, loops, strict=True):
                row[place] = _ListedLoop(loop.steps)
    for entries, marker in ((run.vdlist_s, _ListedDelay), (run.vclist, _ListedLoop)):
        if entries and not any(isinstance(step, marker) for step in marked[0]):
            raise ValueError(
                f"EXPNO {run.expno}: the rows do not have the entries {entries} at one place, "
                "or one of them is zero"
            )
    return [tuple(row) for row in marked]


def _shared_start(rows: Sequence[_Row]) -> _Row:
    for place, column in enumerate(zip(*rows, strict=False)):
        if len(set(column)) > 1:
            return rows[0][:place]
    return min(rows, key=len)


def _condition(chosen: list[int], rows: int) -> str:
    """True for the chosen values of l2, which counts the rows from 0."""
    first, period = chosen[0], chosen[1] - chosen[0] if len(chosen) > 1 else 0
    if period and chosen == list(range(first % period, rows, period)):
        return f"l2 % {period} == {first}"
    return " || ".join(f"l2 == {row}" for row in chosen)


class _Writer:
    """Turns steps into lines, and notes the phases, powers and lengths that they use."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.next_gradient = _GRADIENTS.start
        self.labels = count(3)
        self.phases: dict[float, int] = {}
        self.levels: dict[tuple[str, float], int] = {}
        self.lengths: dict[float, str] = {}
        named = (("d20", run.d20_s), ("d1", run.d1_s))
        self.named = {name: round(t, runs.TIME_DIGITS) for name, t in named if t is not None}

    def lines(self, steps: _Row, first_gradient: int) -> list[str]:
        numbers = count(first_gradient)
        lines = [line for step in self._in_trains(steps) for line in self._lines(step, numbers)]
        self.next_gradient = max(self.next_gradient, next(numbers))
        return lines

    def _in_trains(self, steps: _Row) -> _Row:
        """The steps, with each gradient marked by its place in a train."""
        places = [k for k, step in enumerate(steps) if step == Gradient()]
        held = [(a, b) for a, b in pairwise(places) if self._is_brief(steps[a + 1 : b])]
        followed, preceded = {a for a, _ in held}, {b for _, b in held}
        return tuple(
            _TrainGradient(k not in preceded, k not in followed) if k in places else step
            for k, step in enumerate(steps)
        )

    def _is_brief(self, gap: _Row) -> bool:
        """Whether the lock may be held through these steps. However short, D1 releases it."""
        timed = [step for step in gap if isinstance(step, Step)]
        recovers = "d1" in self.named and Delay(self.named["d1"]) in gap
        brief = sum(map(duration_s, timed)) <= _LONGEST_HOLD_S
        return brief and len(timed) == len(gap) and not recovers

    def _lines(self, step: _Item, numbers: Iterator[int]) -> list[str]:
        switch = duration(runs.SWITCH_S)
        match step:
            case _ListedDelay():
                return ["  taulist"]
            case Delay() if step.seconds > 0:
                names = [name for name, seconds in self.named.items() if seconds == step.seconds]
                return [f"  {names[0] if names else duration(step.seconds)}"]
            case _TrainGradient():
                before = f"  {duration(runs.UNBLANK_S)}{' UNBLKGRAD' * step.first}"
                after = f"  {switch}{' BLKGRAD' * step.last}"
                return [before, f"  p16:gp{next(numbers)}", "  d16", after]
            case Pulse(low_power=False, length_s=0) if step.angle_deg > 0:
                factor = "" if step.angle_deg == 90 else f"*{decimal(step.angle_deg / 90)}"
                lengths = {f: f"p{HARD_PULSES[f]}{factor}" for f in self._channels(step)}
                pulses = self._pulses(lengths, step.phase_deg)
                return [f"  {pulses}" if len(lengths) == 1 else f"  (center {pulses})"]
            case Lock() | Pulse(low_power=True):
                return self._low_power(step)
            case Repeat() | _ListedLoop() if not isinstance(step.steps[0], Repeat):
                label = next(self.labels)
                first, *rest = (line for s in step.steps for line in self._lines(s, numbers))
                times = step.count if isinstance(step, Repeat) else "echoes"
                return [f"{label} {first.strip()}", *rest, f"  lo to {label} times {times}"]
        raise ValueError(f"EXPNO {self.run.expno}: {step} cannot be written as a pulse program")

    def _low_power(self, step: Pulse | Lock) -> list[str]:
        field_hz, seconds = runs.low_power_field(step)
        channels, switch = self._channels(step), duration(runs.SWITCH_S)
        lower = " ".join(f"pl{self._level(f, field_hz)}:f{f}" for f in channels)
        restore = " ".join(f"pl{f}:f{f}" for f in channels)
        if runs.is_irradiation(step):
            phase = self._phase(step.phase_deg)
            on = " ".join(f"cw:f{f} {phase}{f':f{f}' * (f > 1)}" for f in channels)
            off = " ".join(f"do:f{f}" for f in channels)
            lines = [f"{duration(seconds)} {on}", f"{switch} {off}"]
        else:
            name = self.lengths.setdefault(seconds, f"weak{len(self.lengths) + 1}")
            lines = [self._pulses(dict.fromkeys(channels, name), step.phase_deg)]
        return [f"  {line}" for line in (f"{switch} {lower}", *lines, f"{switch} {restore}")]

    def _channels(self, step: Pulse | Lock) -> list[int]:
        return [self.run.routing[nucleus] for nucleus in self.run.channels_of(step)]

    def _pulses(self, lengths: dict[int, str], phase_deg: float) -> str:
        phase = self._phase(phase_deg)
        return " ".join(f"({length} {phase}):f{f}" for f, length in lengths.items())

    def _phase(self, phase_deg: float) -> str:
        return f"ph{self.phases.setdefault(phase_deg, len(self.phases))}"

    def _level(self, channel: int, field_hz: float) -> int:
        key = list(self.run.routing)[channel - 1], round(field_hz, 4)
        return self.levels.setdefault(key, _LEVELS[len(self.levels) % len(_LEVELS)])

    def finish(self, body: list[str], counts_rows: bool) -> Program:
        run = self.run
        for what, used, there in (
            ("phases", len(self.phases), _PHASE_PROGRAMS),
            ("low power levels", len(self.levels), _LEVELS),
            ("gradients in a scan", self.next_gradient - _GRADIENTS.start, _GRADIENTS),
        ):
            if used > len(there):
                raise ValueError(f"EXPNO {run.expno}: {used} {what}, and {len(there)} are possible")
        advance = {"iu2": counts_rows, "taulist.inc": run.vdlist_s, "echoes.inc": run.vclist}
        full_power = " ".join(f"pl{run.routing[n]}:f{run.routing[n]}" for n in run.channels)
        start, off, switch = (
            [f"2 d11 {full_power}"],
            " do:f2" * bool(run.decoupled),
            duration(runs.SWITCH_S),
        )
        if run.decoupled:
            levels = f"{full_power} pl{DECOUPLING_LEVELS[2]}:f2"
            start = [f"2 d11{off}", f"  {switch} {levels}", f"  {switch} cpd2:f2"]
        parameters = self._parameters()
        sections = [
            self._head(),
            ["#include <Avance.incl>", "#include <Grad.incl>"],
            list(self._definitions()),
            list(self._relations(counts_rows)),
            ["1 ze", *start, *body, "  go=2 ph31"],
            [
                " ".join([f"  d11{off} wr #0 if #0", *(word for word in advance if advance[word])]),
                "  lo to 1 times td1",
                "exit",
            ],
            [
                *(f"ph{number}={_phase_program(deg)}" for deg, number in self.phases.items()),
                f"ph31={_phase_program(0)}",
            ],
            list(self._legend()),
        ]
        text = "\n\n".join("\n".join(section) for section in sections if section) + "\n"
        low_power = {f"CNST {number}": nucleus for (nucleus, _), number in self.levels.items()}
        return Program(text, parameters, low_power)

    def _head(self) -> list[str]:
        title = self.run.title.replace("°", " degree").encode("ascii", "ignore").decode()
        paragraphs = (
            f"{title}. Written by nmrqpt plan.",
            "The forecast and the load on the probe hold for this text. To change it, plan again.",
            f"{UNTESTED} {_FIRST_USE}",
        )
        lines = [f";{line}" for paragraph in paragraphs for line in (*wrap(paragraph, 78), "")]
        return [*lines, ";$CLASS=HighRes", ";$DIM=2D"]

    def _definitions(self) -> Iterator[str]:
        if self.run.vdlist_s:
            yield "define list<delay> taulist = <$VDLIST>"
        if self.run.vclist:
            yield "define list<loopcounter> echoes = <$VCLIST>"
        yield from (f"define pulse ninety{number}" for number in self.levels.values())
        yield from (f"define pulse {name}" for name in self.lengths.values())

    def _relations(self, counts_rows: bool) -> Iterator[str]:
        yield '"p2=p1*2"'
        yield f'"d11={duration(runs.DISK_S)}"'
        if counts_rows:
            yield '"l2=0"'
        # A ratio of two pulses, so that the power does not depend on the unit of a relation.
        for (nucleus, _), number in self.levels.items():
            channel = self.run.routing[nucleus]
            yield f'"ninety{number}=1s/(4*cnst{number})"'
            yield f'"plw{number}=plw{channel}*pow(p{HARD_PULSES[channel]}/ninety{number},2)"'
        yield from (f'"{name}={duration(seconds)}"' for seconds, name in self.lengths.items())

    def _strengths(self) -> dict[int, float]:
        numbers = range(_GRADIENTS.start, self.next_gradient)
        percents = gradients.strengths_percent(self.run.nuclei, len(numbers))
        return dict(zip(numbers, percents, strict=True))

    def _parameters(self) -> dict[str, float | str]:
        parameters: dict[str, float | str] = {f"D {n[1:]}": t for n, t in self.named.items()}
        parameters |= {"P 16": 1e6 * runs.GRADIENT_PULSE_S, "D 16": runs.GRADIENT_RECOVERY_S}
        for number, percent in self._strengths().items():
            parameters |= {f"GPZ {number}": percent, f"GPNAM {number}": gradients.SHAPE}
        return parameters | {f"CNST {number}": hz for (_, hz), number in self.levels.items()}

    def _legend(self) -> Iterator[str]:
        for nucleus in self.run.channels:
            channel = self.run.routing[nucleus]
            yield f";pl{channel}: f{channel} channel ({nucleus}) - power of hard pulses"
            yield f";p{HARD_PULSES[channel]}: f{channel} channel - 90 degree pulse"
        if self.run.decoupled:
            yield f";pl{DECOUPLING_LEVELS[2]}: power that decouples {self.run.decoupled[0]}"
            yield ";cpd2: decoupling by cpdprg2, throughout the scan"
            yield ";pcpd2: f2 channel - 90 degree pulse of the decoupling"
        for (nucleus, field_hz), number in self.levels.items():
            yield f";cnst{number}: low-power field on {nucleus} [{decimal(field_hz)} Hz]"
            yield f";pl{number}: its power, derived from the calibrated pulse"
        yield f";p16: gradient pulse [{duration(runs.GRADIENT_PULSE_S)}]"
        yield f";d16: gradient recovery [{duration(runs.GRADIENT_RECOVERY_S)}]"
        meanings = {"d1": "recovery after saturation", "d20": "half of an echo"}
        yield from (f";{name}: {meanings[name]} [{duration(t)}]" for name, t in self.named.items())
        for number, percent in self._strengths().items():
            yield f";gpz{number}: {percent:g}%"
            yield f";gpnam{number}: {gradients.SHAPE}"
        yield from (";ns: any; 4 * n completes the phase cycle", ";ds: 0", ";FnMODE: undefined")


def _phase_program(phase_deg: float) -> str:
    """The phase through the cycle, in the coarsest steps that can state it."""
    finest = 360 * 10**runs.PHASE_DIGITS
    units = round(phase_deg * 10**runs.PHASE_DIGITS)
    parts = next(parts for parts in (4, 8, 360, finest) if units * parts % finest == 0)
    entries = ((units * parts // finest + turn * parts // 4) % parts for turn in _CYCLE_QUARTERS)
    return ("" if parts == 4 else f"({parts}) ") + " ".join(map(str, entries))
