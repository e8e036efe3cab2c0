"""An EXPNO's scans as the forward model takes them, from its stored pulse program.

`programs.console.follow` gives timed events with powers in watts. Here a power W becomes the field
ν₁ = √(W/PLW) / (4 P90) on the spins of that channel's nucleus, with the 90° pulse P90 at PLW.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

from acquisition.bruker.channels import HARD_PULSES
from acquisition.bruker.header import Header
from acquisition.physics.normal import normal_form
from acquisition.physics.row import Scan, Scans
from acquisition.physics.sequence import (
    RF,
    Delay,
    Field,
    Gradient,
    Repeat,
    Shape,
    Step,
    Steps,
    duration_s,
)
from acquisition.programs import events
from acquisition.programs.console import follow
from acquisition.programs.events import Irradiation, Items, Line, Loop
from acquisition.programs.files import file_name, read_shape, stored_text
from acquisition.programs.program import Program, read_program
from acquisition.programs.source import ProgramError
from acquisition.programs.variables import Variables

# A field that is weaker turns a spin by under a degree in three seconds. PL at 120 dB is one.
_LEAST_FIELD_HZ = 1e-3
# Below any console's timing resolution.
_CLOCK_S = 1e-9
# A loop off the carrier is written out, since its phase runs on from pass to pass.
_MOST_PASSES_OFF_CARRIER = 400
# P90 is stored to about this share, and a calibration that differs by less is the same.
_SAME_CALIBRATION = 2e-3
_ELEMENT = re.compile(r"(?:\d+\s+)?([\w.*/]+)\s*:\s*(-?[\d.]+)")

# By nucleus, the field in Hz that one watt gives, for each different calibration; the usual first.
Calibrations = dict[str, list[float]]


def channels_of(header: Header) -> dict[str, int]:
    """The number of each nucleus's channel, 1 for f1."""
    return {header.acqus.text(f"NUC{n}"): n for n in reversed(HARD_PULSES)}


def calibrations(headers: Iterable[Header]) -> Calibrations:
    """What the 90° pulses of these EXPNOs say."""
    rows: dict[str, Counter[float]] = {}
    for header in headers:
        for nucleus, channel in channels_of(header).items():
            if hertz := _calibrated(_variables(header), channel):
                known = rows.setdefault(nucleus, Counter())
                known[next((k for k in known if _same(k, hertz)), hertz)] += header.rows
    return {nucleus: [hertz for hertz, _ in known.most_common()] for nucleus, known in rows.items()}


def _variables(header: Header, program: Program | None = None) -> Variables:
    """Without a program, those of acqus. Hard pulses need no power if it states none at all."""
    variables = Variables(header, program or Program(header.folder))
    if "PLW" not in header.acqus and "PL" not in header.acqus:
        variables.changed |= {f"plw{channel}": 1.0 for channel in HARD_PULSES}
    return variables


def _same(first_hz: float, second_hz: float) -> bool:
    return math.isclose(first_hz, second_hz, rel_tol=_SAME_CALIBRATION)


def _calibrated(acqus: Variables, channel: int) -> float | None:
    """The field of one watt in Hz, 1/(4 P90 √PLW); None if the channel has no 90° pulse."""
    p90_s, watts = 1e-6 * acqus.value(f"p{HARD_PULSES[channel]}"), acqus.value(f"plw{channel}")
    return 1 / (4 * p90_s * math.sqrt(watts)) if p90_s > 0 and watts > 0 else None


def stored_scans(
    header: Header, members: Sequence[str], known: Calibrations | None = None
) -> Scans | None:
    """The scans of all rows, each in normal form; None if the EXPNO stores no program.

    members: the nucleus of each spin and group. known: by default the EXPNO's own calibration.
    Raises ProgramError, which names the line and the construct, if it cannot be followed.
    """
    if (followed := _followed(header, members, known)) is None:
        return None
    translation, scans = followed
    return translation.scans(scans)


class Played(NamedTuple):
    """One scan up to its FID, with no two lines joined and all phases as programmed."""

    steps: Steps
    receiver_deg: float


def stored_lines(
    header: Header, members: Sequence[str], known: Calibrations | None = None
) -> list[list[Played]] | None:
    """Each row's scans with absolute phases, as readouts of coherences need. See `stored_scans`."""
    if (followed := _followed(header, members, known)) is None:
        return None
    translation, scans = followed
    rows: list[list[Played]] = [[] for _ in range(header.rows)]
    for scan in scans:
        if scan.row is not None:
            rows[scan.row].append(translation.played(scan))
    return rows


def _followed(
    header: Header, members: Sequence[str], known: Calibrations | None
) -> tuple["_Translation", list[events.Scan]] | None:
    if (program := read_program(header)) is None:
        return None
    if axis := next((axis for axis in header.axes if axis.is_frequency), None):
        raise ProgramError(
            f"{axis.status.path}: F{axis.dimension} is a frequency axis ({axis.mode})"
        )
    variables = _variables(header, program)
    acquisition = follow(variables, header.rows)
    for word, line in acquisition.unread.items():
        raise ProgramError(f"{program.path}:{line}: uses {word}, which is not followed")
    translation = _Translation(variables, tuple(members), known or calibrations([header]))
    return translation, acquisition.scans


@dataclass
class _Translation:
    """From the console's lines, watts and channels to steps, hertz and spins."""

    variables: Variables
    members: tuple[str, ...]
    known: Calibrations

    def __post_init__(self) -> None:
        self.header = self.variables.header
        self._acqus = _variables(self.header)
        self._line = cache(self._steps_of_line)
        self._shape = cache(lambda slot: read_shape(self.header, slot))
        self._same: dict[Steps, Steps] = {}
        # For each channel off its carrier: the offset, and the time since RF first had it.
        self._moved: dict[int, tuple[float, float]] = {}

    def scans(self, followed: list[events.Scan]) -> Scans:
        """Each scan in normal form, weighted so that those of one row add up to 1."""
        totals: Counter[int | None] = Counter()
        for scan in followed:
            totals[scan.row] += scan.weight  # type: ignore[assignment]
        found: list[Scan] = []
        observed = self._channels[self.header.nucleus]
        for scan in followed:
            self._moved = {}
            # Populations have no phase, so only those against each channel's first pulse matter.
            zeros = self._first_phases(scan)
            lead, steps = (
                self._steps(part, scan.number, zeros) for part in (scan.lead, scan.items)
            )
            if all(isinstance(step, Delay) for step in lead):
                if found:
                    found[-1] = replace(found[-1], fid=normal_form(found[-1].fid + lead))
                lead = ()
            if any(rf.channel == observed for rf in scan.fid.background):
                raise self._error(scan.fid, "irradiates the observed nucleus during the FID")
            steps = normal_form(lead + steps)
            receiver_deg = _entry(scan.receiver_deg, scan.number) - zeros.get(observed, 0.0)
            found.append(
                Scan(
                    self._same.setdefault(steps, steps),
                    (Delay(scan.fid.seconds, self._nuclei(scan.fid.background)),),
                    round(receiver_deg, 6) % 360,
                    0 if scan.row is None else scan.row + 1,
                    scan.weight / totals[scan.row],
                )
            )
        return Scans(tuple(found))

    def played(self, scan: events.Scan) -> Played:
        self._moved = {}
        steps = self._steps(scan.lead + scan.items, scan.number, {})
        return Played(steps, _entry(scan.receiver_deg, scan.number) % 360)

    @cached_property
    def _channels(self) -> dict[str, int]:
        return channels_of(self.header)

    def _nucleus(self, rf: Irradiation) -> str:
        return self.header.acqus.text(f"NUC{rf.channel}")

    def _nuclei(self, irradiations: Iterable[Irradiation]) -> tuple[str, ...]:
        return tuple(sorted({self._nucleus(rf) for rf in irradiations}))

    def _error(self, line: Line, what: str) -> ProgramError:
        return ProgramError(f"{self.variables.program.path}:{line.number}: {what}")

    def _first_phases(self, scan: events.Scan) -> dict[int, float]:
        """By channel. Two channels of one nucleus share the phase of the first pulse on either."""
        firsts: dict[str, float] = {}
        for line, _ in events.lines_in(scan.lead + scan.items):
            for event in line.events:
                if event.rf:
                    phase_deg = _entry(event.rf.phases_deg, scan.number)
                    firsts.setdefault(self._nucleus(event.rf), phase_deg)
        return {n: firsts.get(self.header.acqus.text(f"NUC{n}"), 0.0) for n in range(1, 9)}

    def _steps(self, items: Items, number: int, zeros: dict[int, float]) -> Steps:
        steps: list[Step] = []
        for item in items:
            if isinstance(item, Line):
                every = [*item.background, *(event.rf for event in item.events if event.rf)]
                phases = [_entry(rf.phases_deg, number) - zeros.get(rf.channel, 0) for rf in every]
                steps += self._line(item, tuple(phases), self._origins(item, every))
            elif not any(map(self._is_off_carrier, (line for line, _ in events.lines_in((item,))))):
                steps.append(Repeat(self._steps(item.body, number, zeros), item.count))
                self._pass(duration_s(steps[-1]) * (1 - 1 / max(item.count, 1)))
            else:
                steps += self._steps(self._written_out(item), number, zeros)
        return tuple(steps)

    def _written_out(self, loop: Loop) -> Items:
        if loop.count > _MOST_PASSES_OFF_CARRIER:
            first, _ = next(events.lines_in(loop.body))
            raise self._error(first, f"loops {loop.count:,} times over pulses off the carrier")
        return loop.body * loop.count

    def _is_off_carrier(self, line: Line) -> bool:
        every = (*line.background, *(event.rf for event in line.events if event.rf))
        return any(rf.offset_hz and not _is_shaped(rf) for rf in every)

    def _origins(self, line: Line, every: list[Irradiation]) -> tuple[float, ...]:
        """For each irradiation, when its offset began, counted from the start of the line."""
        for rf in every:
            if not _is_shaped(rf) and self._moved.get(rf.channel, (0.0,))[0] != rf.offset_hz:
                self._moved[rf.channel] = rf.offset_hz, 0.0
        origins = (-self._moved.get(rf.channel, (0, 0))[1] if rf.offset_hz else 0 for rf in every)
        found = tuple(origins)
        self._pass(line.seconds)
        return found

    def _pass(self, seconds: float) -> None:
        self._moved = {n: (hertz, since + seconds) for n, (hertz, since) in self._moved.items()}

    def _steps_of_line(
        self, line: Line, phases_deg: tuple[float, ...], origins_s: tuple[float, ...]
    ) -> Steps:
        """The line, cut wherever a field begins or ends. A gradient acts in its own middle."""
        self._check(line)
        spans = [(rf, 0.0, line.seconds) for rf in line.background]
        spans += [(e.rf, e.start_s, e.seconds) for e in line.events if e.rf]
        gradients = {
            e.start_s + e.seconds / 2: 1e3 * e.seconds * e.percent for e in line.events if e.percent
        } | ({line.seconds / 2: 1e3 * line.seconds * line.percent} if line.percent else {})
        decoupling = [rf for rf in line.background if self._decouples(rf)]
        decoupled, timed = self._nuclei(decoupling), []
        for (rf, start_s, seconds), phase_deg, origin_s in zip(
            spans, phases_deg, origins_s, strict=True
        ):
            if rf not in decoupling and (each := self._field(line, rf, phase_deg)) and seconds > 0:
                origin_s = rf.alignment * seconds if _is_shaped(rf) else origin_s - start_s
                each = replace(each, origin_s=origin_s)
                if rf.kind == "cpd":
                    return self._composite(line, rf, each, decoupled, len(spans) - len(decoupling))
                timed.append((start_s, RF(seconds, (each,))))
        if gradients and timed:
            raise self._error(line, "has a gradient during RF, which selects a slice")
        ends = (t for start_s, rf in timed for t in (start_s, start_s + rf.seconds))
        steps: list[Step] = []
        for first_s, last_s in pairwise(sorted({0.0, line.seconds, *gradients, *ends})):
            middle_s = (first_s + last_s) / 2
            on = [(start_s, rf) for start_s, rf in timed if 0 < middle_s - start_s < rf.seconds]
            fields = tuple(rf.part(first_s - t, last_s - t).fields[0] for t, rf in on)
            if len({each.spins for each in fields}) < len(fields):
                raise self._error(line, "has two RF fields on one nucleus at once")
            steps += [Gradient(gradients[first_s])] if first_s in gradients else []
            if last_s - first_s > _CLOCK_S:
                steps.append(RF(last_s - first_s, fields, decoupled))
        return tuple(
            step if not isinstance(step, RF) or step.fields else _delay(step) for step in steps
        )

    def _check(self, line: Line) -> None:
        numbers = [line.seconds, line.percent, *(e.seconds + e.percent for e in line.events)]
        if not math.isfinite(sum(numbers)):
            raise self._lacking(line)
        if negative := [event.name for event in line.events if event.seconds < -_CLOCK_S]:
            raise self._error(line, f"the parameters in acqus make {negative[0]} negative")

    def _lacking(self, line: Line) -> ProgramError:
        names = ", ".join(list(self.variables.unknown)[:6])
        return self._error(line, f"needs values that the data set lacks ({names})")

    def _decouples(self, rf: Irradiation) -> bool:
        """Composite pulses on another nucleus, and any irradiation of one that is not modelled."""
        nucleus = self._nucleus(rf)
        return nucleus != self.header.nucleus and (rf.kind == "cpd" or nucleus not in self.members)

    def _field(self, line: Line, rf: Irradiation, phase_deg: float) -> Field | None:
        """None if it acts on nothing that is modelled."""
        nucleus = self._nucleus(rf)
        if not (spins := tuple(k for k, own in enumerate(self.members) if own == nucleus)):
            return None
        acqus, channel = (
            self._acqus,
            self._channels.get(nucleus),
        )
        if not channel or not (own_hz := _calibrated(acqus, channel)):
            raise self._error(
                line, f"pulses {nucleus}, but acqus has no 90° pulse and power for it"
            )
        if not math.isfinite(rf.watts + rf.offset_hz + rf.alignment + phase_deg) or rf.watts < 0:
            raise self._lacking(line)
        known = self.known.get(nucleus, [own_hz])
        if (field_hz := known[0] * math.sqrt(rf.watts)) < _LEAST_FIELD_HZ:
            return None
        shape = None
        if _is_shaped(rf):
            if not (points := self._shape(rf.slot)):
                name = file_name(self.header, "SPNAM", rf.slot or 0)
                raise self._error(
                    line, f"needs the shape {name}, which is not stored as spnam{rf.slot}"
                )
            shape = Shape.of(points)
        # A second channel of the same nucleus has a carrier of its own.
        apart_mhz = acqus.value(f"sfo{rf.channel}") - acqus.value(f"sfo{channel}")
        return Field(
            field_hz,
            phase_deg,
            spins,
            rf.offset_hz + (1e6 * apart_mhz if rf.channel != channel else 0.0),
            attenuation_db=round(10 * math.log10(acqus.value(f"plw{channel}") / rf.watts), 1),
            calibration=next((k for k, hertz in enumerate(known) if _same(hertz, own_hz)), 0),
            shape=shape,
        )

    def _composite(
        self, line: Line, rf: Irradiation, each: Field, decoupled: tuple[str, ...], fields: int
    ) -> Steps:
        """A CPD program on the observed nucleus, played from its top for the length of the line."""
        name = file_name(self.header, "CPDPRG", rf.slot or 0)
        text = stored_text(self.header, f"cpdprg{rf.slot}", "cpd", name) or ""
        cycle = tuple(self._elements(text, rf, each, decoupled))
        if len({step.fields for step in cycle}) == 1:
            cycle = (replace(cycle[0], seconds=line.seconds),)
        period_s = sum(map(duration_s, cycle))
        if not period_s > 0 or fields > 1 or (len(cycle) > 1 and rf.offset_hz):
            raise self._error(line, f"plays the CPD program {name}, which is not followed")
        count = math.floor(line.seconds / period_s + _CLOCK_S)
        steps: list[Step] = [Repeat(cycle, count)]
        left_s = line.seconds - count * period_s
        for step in cycle:
            steps += [replace(step, seconds=min(left_s, step.seconds))] if left_s > _CLOCK_S else []
            left_s -= step.seconds
        return tuple(steps)

    def _elements(
        self, text: str, rf: Irradiation, each: Field, decoupled: tuple[str, ...]
    ) -> Iterator[RF]:
        """Lines such as `pcpd*2:180`. One of any other kind gets no length that can be used."""
        for entry in filter(None, (re.sub("[;#].*", "", row).strip() for row in text.split("\n"))):
            if element := _ELEMENT.fullmatch(entry):
                length = re.sub(r"\bpcpd\b", f"pcpd{rf.channel}", element[1])
                turned = replace(each, phase_deg=each.phase_deg + float(element[2]))
                yield RF(self.variables.evaluate(length, 1.0), (turned,), decoupled)
            elif not re.fullmatch(r"jump\s+to\s+\d+", entry):
                yield RF(math.nan, (), decoupled)


def _delay(step: RF) -> Delay:
    return Delay(step.seconds, step.decoupled)


def _entry(phases_deg: tuple[float, ...], number: int) -> float:
    return phases_deg[number % len(phases_deg)]


def _is_shaped(rf: Irradiation) -> bool:
    return rf.kind == "pulse" and rf.slot is not None
