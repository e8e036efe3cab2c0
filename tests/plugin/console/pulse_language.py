"""An interpreter for the text of Bruker pulse programs. It imports nothing of nmrqpt.

It refuses whatever it does not know, and what a console would refuse: an undefined name, a
negative delay, a gradient while the amplifier is blanked, a pulse on a channel that has no
nucleus or no power level.
"""

import re
from collections import namedtuple
from itertools import pairwise

Wait = namedtuple("Wait", "seconds")
Drive = namedtuple("Drive", "nucleus watts phase_deg")
Rf = namedtuple("Rf", "seconds drives")
Spoil = namedtuple("Spoil", "seconds percent")
Loop = namedtuple("Loop", "events count")
Scan = namedtuple("Scan", "events receiver_deg decoupled")

UNITS = {"s": 1.0, "m": 1e-3, "u": 1e-6}
LITERAL = r"(\d+(?:\.\d*)?)([smu])\b"
PULSE = r"\((\w+)(?:\*([\d.]+))? (ph\d+)\):f([123])"


class Interpreter:
    """`parameters` has TopSpin's names (`P 1` in µs, `D 1` in s); `lists` has VDLIST's text."""

    def __init__(self, text, parameters, lists):
        assert text.isascii()
        self.text, self.parameters, self.list_texts = text, parameters, lists
        self.values = {"td1": int(parameters["1 TD"])}
        for name, value in parameters.items():
            if match := re.fullmatch(r"(P|D|L|CNST|PLW) (\d+)", name):
                unit = 1e-6 if match[1] == "P" else 1
                self.values[match[1].lower() + match[2]] = float(value) * unit
        self.lists, self.includes, self.declared, self.watts = {}, set(), {}, {}
        self.irradiated, self.decoupled, self.lock_holds = {}, {}, 0
        lines = [line.split(";")[0].strip() for line in text.splitlines()]
        lines = [line for line in lines if line]
        start, end = lines.index("1 ze"), lines.index("exit")
        for line in lines[:start]:
            self.declare(line)
        self.phases = dict(map(phase_program, lines[end + 1 :]))
        self.body, self.labels = [], {}
        for line in lines[start:end]:
            if match := re.match(r"(\d+) (.*)", line):
                assert match[1] not in self.labels
                self.labels[match[1]], line = len(self.body), match[2]
            self.body.append(line)

    def declare(self, line):
        if match := re.fullmatch(r"#include <(Avance|Grad|Delay)\.incl>", line):
            self.includes.add(match[1])
        elif match := re.fullmatch(r"define (delay|pulse) (\w{1,11})", line):
            self.declared[match[2]] = match[1]
        elif match := re.fullmatch(r"define list<(delay|loopcounter)> (\w+) = <\$(\w+)>", line):
            assert match[3] == {"delay": "VDLIST", "loopcounter": "VCLIST"}[match[1]]
            read = self.evaluate if match[1] == "delay" else int
            self.lists[match[2]] = [read(entry) for entry in self.list_texts[match[3]].split()]
            self.values[match[2]] = self.lists[match[2]][0]
        else:
            name, formula = re.fullmatch(r'"(\w+)=(.*)"', line).groups()
            assert name in self.declared or re.fullmatch(r"(p|d|l|plw)[0-6]?\d", name), name
            self.values[name] = self.evaluate(formula)

    def evaluate(self, formula):
        if formula in self.values:
            return self.values[formula]
        formula = re.sub(LITERAL, lambda m: repr(float(m[1]) * UNITS[m[2]]), formula)
        formula = formula.replace("||", "or")
        assert re.fullmatch(r"[\w.+\-*/%=(), ]+", formula), formula
        return eval(formula, {"__builtins__": {"pow": pow}}, self.values)

    def run(self):
        """The scans of each row that is written, and the events after the last of them."""
        rows, scans, events = [], [], []
        place, unblanked, marks, rounds = 0, False, {}, 0
        while place < len(self.body):
            line, marks[place] = self.body[place], len(events)
            place += 1
            if line == "ze":
                scans = []
            elif line in "{}":
                pass
            elif match := re.fullmatch(r'if "(.*)"', line):
                assert self.body[place] == "{"
                if not self.evaluate(match[1]):
                    place = self.body.index("}", place)
            elif line.startswith("("):
                events += self.pulses(line, len(scans))
            elif match := re.fullmatch(r"(p\d+):gp(\d+)", line):
                assert unblanked and "Grad" in self.includes and int(match[2]) < 32
                percent = float(self.parameters[f"GPZ {match[2]}"])
                assert 0 < abs(percent) <= 100 and self.parameters[f"GPNAM {match[2]}"]
                events.append(Spoil(self.values[match[1]], percent))
            elif match := re.fullmatch(r"go=(\d+) (ph\d+)", line):
                assert not unblanked and not self.irradiated
                scans.append(
                    Scan(
                        tuple(events), self.phase(match[2], len(scans)), (*self.decoupled.values(),)
                    )
                )
                events = []
                if len(scans) < int(self.parameters["NS"]):
                    place = self.labels[match[1]]
            elif match := re.fullmatch(r"lo to (\d+) times (\w+)", line):
                target, count = self.labels[match[1]], int(self.evaluate(match[2]))
                assert count >= 1
                if not any(s.startswith("go=") for s in self.body[target:place]):
                    events[marks[target] :] = [Loop(tuple(events[marks[target] :]), count)]
                elif (rounds := rounds + 1) < count:
                    place = target
            else:
                duration, *commands = re.sub(r" (#0|ph\d+)", r"\1", line).split()
                assert self.declared.get(duration) != "pulse"
                seconds = self.evaluate(duration)
                assert seconds > 0, line
                for command in commands:
                    if command == "wr#0":
                        assert "if#0" in commands
                        rows.append(list(scans))
                    elif command.endswith("BLKGRAD"):
                        assert unblanked == {"UNBLKGRAD": False, "BLKGRAD": True}[command]
                        unblanked = not unblanked
                        self.lock_holds += unblanked
                    else:
                        self.obey(command, len(scans))
                drives = tuple(self.irradiated.values())
                events.append(Rf(seconds, drives) if drives else Wait(seconds))
        assert not self.decoupled
        return rows, events

    def pulses(self, line, scan):
        """The pulses of one line, cut into spans during which no channel changes."""
        centred = re.fullmatch(r"\(center (.*)\)", line)
        written = centred[1] if centred else line
        assert re.fullmatch(f"({PULSE} ?)+", written), line
        spans = []
        for name, factor, phase, channel in re.findall(PULSE, written):
            assert re.fullmatch(r"p\d+", name) or self.declared[name] == "pulse"
            seconds = self.values[name] * float(factor or 1)
            nucleus = self.parameters[f"NUC{channel}"]
            assert 0 < seconds < 1 and nucleus != "off" and not self.irradiated
            assert channel not in self.decoupled
            drive = Drive(nucleus, self.watts[channel], self.phase(phase, scan))
            spans.append((-seconds / 2, seconds / 2, drive) if centred else (0, seconds, drive))
        edges = sorted({edge for span in spans for edge in span[:2]})
        return [
            Rf(b - a, tuple(drive for start, end, drive in spans if start <= a and b <= end))
            for a, b in pairwise(edges)
        ]

    def obey(self, command, scan):
        if match := re.fullmatch(r"iu(\d+)", command):
            self.values["l" + match[1]] += 1
        elif match := re.fullmatch(r"pl(\d+):f([123])", command):
            assert match[2] not in self.irradiated | self.decoupled
            self.watts[match[2]] = self.values["plw" + match[1]]
        elif match := re.fullmatch(r"cw:f([123])(ph\d+)(?::f([123]))?", command):
            f = match[1]
            assert (match[3] or "1") == f, "a phase without a channel is that of f1"
            phase = self.phase(match[2], scan)
            self.irradiated[f] = Drive(self.parameters[f"NUC{f}"], self.watts[f], phase)
        elif match := re.fullmatch(r"do:f([123])", command):
            self.irradiated.pop(match[1], None)
            self.decoupled.pop(match[1], None)
        elif command == "cpd2:f2":
            assert self.parameters["CPDPRG 2"] and float(self.parameters["PCPD 2"]) > 0
            assert self.watts["2"] == self.values["plw12"]
            self.decoupled["2"] = self.parameters["NUC2"]
        elif match := re.fullmatch(r"(\w+)\.inc", command):
            entries = self.lists[match[1]]
            entries.append(entries.pop(0))
            self.values[match[1]] = entries[0]
        else:
            assert command == "if#0", command

    def phase(self, name, scan):
        return self.phases[name][scan % len(self.phases[name])]


def phase_program(line):
    name, parts, entries = re.fullmatch(r"(ph\d+)=(?:\((\d+)\) )?([\d ]+)", line).groups()
    assert int(name[2:]) < 32 and int(parts or 4) <= 65536
    return name, [int(entry) * 360 / int(parts or 4) for entry in entries.split()]


def unrolled(events):
    for event in events:
        if isinstance(event, Loop):
            yield from list(unrolled(event.events)) * event.count
        else:
            yield event


def length_s(events):
    return sum(
        event.count * length_s(event.events) if isinstance(event, Loop) else event.seconds
        for event in events
    )
