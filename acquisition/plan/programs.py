"""Bruker pulse programs, written from the same sequences that the protocol describes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from textwrap import wrap

from acquisition.physics.sequence import Delay, Gradient, Pulse, Steps

UNTESTED = (
    "nmrqpt's pulse programs and scripts have not yet run on a spectrometer. "
    "They were checked in simulation only."
)
P16_US = 1000
D16_S = 0.0002
GRADIENT_S = 54e-6 + P16_US * 1e-6 + D16_S
GRADIENTS_PERCENT = {1: 31, 2: 17, 3: 43}  # unrelated strengths, so that none undoes another
GRADIENT_SHAPE = "SMSQ10.100"
# All that a scan takes apart from d1, its own sequence and the FID.
SCAN_OVERHEAD_S = 0.03 + 2 * GRADIENT_S

_FIRST_USE = (
    "On first use, check that ased compiles it without a message, that the graphical display "
    "shows the sequence described here, and that expt gives the time on the operator's sheet."
)
# Every pulse and the receiver turn together, so each scan gives the same signal for any NS.
_CYCLE_EIGHTHS = (0, 4, 2, 6)


def tomography_program(inputs: Sequence[Steps], readouts: Sequence[Steps], refocus: bool) -> str:
    """One EXPNO for each input, chosen by l1; a row for each delay and readout."""
    text = _Program("define list<delay> taulist = <$VDLIST>")
    text.branches("l1", inputs, "input")
    text.add("4u", "taulist")
    if refocus:
        text.steps((Pulse(180),))
        text.add("taulist")
    text.add("4u")
    text.branches(f"l2 % {len(readouts)}", readouts, "readout")
    delay = "delay/2, 180x, delay/2" if refocus else "delay"
    return text.finish(
        f"Process tomography: input, {delay}, readout. The readout changes with every row.",
        ["iu2", "taulist.inc"],
        [
            f"l1 : input, from 0 to {len(inputs) - 1}",
            f"vdlist: {'half of the' if refocus else 'the'} delay, for each row",
        ],
    )


def reference_program(readouts: Sequence[Steps]) -> str:
    """Thermal equilibrium, with a row for each readout."""
    text = _Program()
    text.branches(f"l2 % {len(readouts)}", readouts, "readout")
    return text.finish("Reference: each readout on equilibrium. Row 1 is a plain 90x.", ["iu2"])


def recovery_program(purpose: str, inversion: Steps) -> str:
    """The inversion, a delay from the list, and a 90° x pulse."""
    text = _Program("define list<delay> taulist = <$VDLIST>")
    text.steps(inversion)
    text.add("taulist")
    text.steps((Pulse(90),))
    return text.finish(purpose, ["taulist.inc"], ["vdlist: recovery delays"])


def cpmg_program(duty_cycle: float) -> str:
    """90° x, then n × (d20, 180° y, d20)."""
    text = _Program("define list<loopcounter> echoes = <$VCLIST>")
    text.steps((Pulse(90),))
    text.body.append("3 d20")
    text.steps((Pulse(180, 90),))
    text.add("d20", "lo to 3 times echoes")
    return text.finish(
        "CPMG: 90x, then echoes of d20, 180y, d20. The pulses are at full power and last for "
        "seconds in all: check the duty cycle against the probe's specification, and keep "
        f"p2/(2*d20 + p2) at or below {duty_cycle:g}.",
        ["echoes.inc"],
        ["d20: delay on each side of a 180 degree pulse", "vclist: even numbers of echoes"],
    )


def duration_s(steps: Steps) -> float:
    """The time that a sequence takes, its pulses aside."""
    return sum(
        step.seconds if isinstance(step, Delay) else GRADIENT_S * isinstance(step, Gradient)
        for step in steps
    )


@dataclass
class _Program:
    """The part between d1 and the FID, with the delays and phases that it uses."""

    list_definition: str = ""
    body: list[str] = field(default_factory=list)
    delays: dict[str, str] = field(default_factory=dict)
    phases: set[int] = field(default_factory=lambda: {0})

    def add(self, *lines: str) -> None:
        self.body += [f"  {line}" for line in lines]

    def branches(self, counter: str, choices: Sequence[Steps], noun: str) -> None:
        for index, steps in enumerate(choices):
            self.add(f";{noun} {index + 1}", f'if "{counter} == {index}"', "{")
            self.steps(steps, indent="  ")
            self.add("}")

    def steps(self, steps: Steps, indent: str = "") -> None:
        for index, step in enumerate(steps):
            before, after = steps[index - 1] if index else None, steps[index + 1 : index + 2]
            lines: list[str] = []
            match step:
                case Pulse(angle_deg=90 | 180):
                    eighths = round(step.phase_deg / 45) % 8
                    self.phases.add(eighths)
                    lines += ["2u"] * isinstance(before, Pulse)  # time to switch the phase
                    lines.append(f"p{round(step.angle_deg / 90)} ph{eighths + 1}")
                case Delay():
                    # Before the first pulse nothing is taken off: all readouts share that 2 p1/π.
                    sides = [before, *after] if before else []
                    quarter_turns = sum(isinstance(s, Pulse) and s.angle_deg == 90 for s in sides)
                    lines.append(self._delay(step.seconds, quarter_turns))
                case Gradient():
                    lines += ["50u UNBLKGRAD", "p16:gp3", "d16", "4u BLKGRAD"]
                case _:
                    raise ValueError(f"{step} cannot be written with hard pulses")
            self.add(*(indent + line for line in lines))

    def _delay(self, seconds: float, quarter_turns: int) -> str:
        """A 90° pulse acts like an instantaneous one with 2 p1/π of precession on each side.

        Taking that off the delays makes the protocol's ideal pulses right for any p1.
        """
        formula = f"{seconds * 1e6:.10g}u" + f"-p1*{2 * quarter_turns}/3.1416" * bool(quarter_turns)
        return self.delays.setdefault(formula, f"gap{len(self.delays) + 1}")

    def finish(self, purpose: str, next_row: Sequence[str], legend: Sequence[str] = ()) -> str:
        head = [
            f";{line}".rstrip()
            for paragraph in (purpose, "Written by nmrqpt plan.", f"{UNTESTED} {_FIRST_USE}")
            for line in (*wrap(paragraph, 78), "")
        ]
        gradients = [n for n in GRADIENTS_PERCENT if n < 3 or f"  p16:gp{n}" in self.body]
        sections = [
            [*head, ";$CLASS=HighRes", ";$DIM=2D"],
            ["#include <Avance.incl>", "#include <Grad.incl>"],
            [self.list_definition] * bool(self.list_definition)
            + [f"define delay {name}" for name in self.delays.values()],
            ['"p2=p1*2"', '"d11=30m"', '"acqt0=-p1*2/3.1416"']
            + ['"l2=0"'] * ("iu2" in next_row)
            + [f'"{name}={formula}"' for formula, name in self.delays.items()],
            [
                "1 ze",
                "2 d11 pl1:f1",
                "  ;saturate, so that no scan depends on the one before",
                "  50u UNBLKGRAD",
                "  p16:gp1",
                "  d16",
                "  p1 ph1",
                "  4u",
                "  p16:gp2",
                "  d16",
                "  4u BLKGRAD",
                "  d1",
            ],
            self.body,
            [
                "  go=2 ph31",
                "  d11 wr #0 if #0",
                *(f"  20u {command}" for command in next_row),
                "  lo to 1 times td1",
                "exit",
            ],
            [
                *(
                    f"ph{k + 1}=(8) {' '.join(str((k + turn) % 8) for turn in _CYCLE_EIGHTHS)}"
                    for k in sorted(self.phases)
                ),
                f"ph31={' '.join(str(turn // 2) for turn in _CYCLE_EIGHTHS)}",
            ],
            [
                ";pl1: power of all pulses",
                ";p1 : 90 degree pulse",
                ";p2 : 180 degree pulse",
                f";p16: gradient pulse [{P16_US} usec]",
                f";d16: gradient recovery [{D16_S * 1e6:g} usec]",
                ";d1 : recovery after saturation, at least 5 * T1",
                *(f";{line}" for line in legend),
                *(f";gpz{n}: {GRADIENTS_PERCENT[n]}%" for n in gradients),
                *(f";gpnam{n}: {GRADIENT_SHAPE}" for n in gradients),
                ";ns : any; 4 * n completes the phase cycle",
                ";ds : 0",
            ],
        ]
        return "\n\n".join("\n".join(section) for section in sections if section) + "\n"
