"""An interpreter for the text of Bruker pulse programs. It imports nothing of nmrqpt.

It refuses whatever it does not know, and what a console would refuse: an undefined name, a
negative delay, a gradient while the amplifier is blanked.
"""

import re
from collections import namedtuple

Wait = namedtuple("Wait", "seconds")
Rf = namedtuple("Rf", "seconds phase_deg")
Spoil = namedtuple("Spoil", "seconds")
Loop = namedtuple("Loop", "events count")
Scan = namedtuple("Scan", "events receiver_deg")

UNITS = {"s": 1.0, "m": 1e-3, "u": 1e-6}
LITERAL = r"(\d+(?:\.\d*)?)([smu])\b"


class Interpreter:
    """`parameters` has TopSpin's names (`P 1` in µs, `D 1` in s); `lists` has VDLIST's text."""

    def __init__(self, text, parameters, lists):
        assert text.isascii()
        self.parameters, self.list_texts = parameters, lists
        self.values = {"td1": int(parameters["1 TD"])}
        for name, value in parameters.items():
            if match := re.fullmatch(r"([PDL]) (\d+)", name):
                self.values[match[1].lower() + match[2]] = float(value) * (
                    1e-6 if match[1] == "P" else 1
                )
        self.lists, self.includes, self.declared = {}, set(), set()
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
        elif match := re.fullmatch(r"define delay (\w{1,11})", line):
            self.declared.add(match[1])
        elif match := re.fullmatch(r"define list<(delay|loopcounter)> (\w+) = <\$(\w+)>", line):
            assert match[3] == {"delay": "VDLIST", "loopcounter": "VCLIST"}[match[1]]
            read = self.evaluate if match[1] == "delay" else int
            self.lists[match[2]] = [read(entry) for entry in self.list_texts[match[3]].split()]
            self.values[match[2]] = self.lists[match[2]][0]
        else:
            name, formula = re.fullmatch(r'"(\w+)=(.*)"', line).groups()
            assert name in self.declared or re.fullmatch(r"[pdl]\d+|acqt0", name), name
            self.values[name] = self.evaluate(formula)

    def evaluate(self, formula):
        if formula in self.values:
            return self.values[formula]
        formula = re.sub(LITERAL, lambda m: repr(float(m[1]) * UNITS[m[2]]), formula)
        assert re.fullmatch(r"[\w.+\-*/%= ]+", formula), formula
        return eval(formula, {"__builtins__": {}}, self.values)

    def run(self):
        """The scans of each row that is written, and the events after the last of them."""
        rows, scans, events = [], [], []
        place, unblanked, passes, marks = 0, False, {}, {}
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
            elif match := re.fullmatch(r"(p\d+) (ph\d+)", line):
                events.append(Rf(self.values[match[1]], self.phase(match[2], len(scans))))
            elif match := re.fullmatch(r"(p\d+):gp(\d)", line):
                assert unblanked and "Grad" in self.includes
                assert float(self.parameters[f"GPZ {match[2]}"])
                assert self.parameters[f"GPNAM {match[2]}"]
                events.append(Spoil(self.values[match[1]]))
            elif match := re.fullmatch(r"go=(\d+) (ph\d+)", line):
                assert not unblanked
                scans.append(Scan(tuple(events), self.phase(match[2], len(scans))))
                events = []
                if len(scans) < int(self.parameters["NS"]):
                    place = self.labels[match[1]]
            elif match := re.fullmatch(r"lo to (\d+) times (\w+)", line):
                target, count = self.labels[match[1]], int(self.values[match[2]])
                assert count >= 1
                if all(re.fullmatch(r"d\d+|p\d+ ph\d+", s) for s in self.body[target : place - 1]):
                    events[marks[target] :] = [Loop(tuple(events[marks[target] :]), count)]
                else:
                    passes[place] = (passes.get(place, 0) + 1) % count
                    place = target if passes[place] else place
            else:
                duration, *commands = line.replace(" #0", "#0").split()
                seconds = self.evaluate(duration)
                assert seconds >= 0, line
                events.append(Wait(seconds))
                for command in commands:
                    if command == "wr#0":
                        assert "if#0" in commands
                        rows.append(list(scans))
                    elif command.endswith("BLKGRAD"):
                        unblanked = {"UNBLKGRAD": True, "BLKGRAD": False}[command]
                    else:
                        self.obey(command)
        return rows, events

    def obey(self, command):
        if match := re.fullmatch(r"iu(\d+)", command):
            self.values["l" + match[1]] += 1
        elif match := re.fullmatch(r"(\w+)\.inc", command):
            entries = self.lists[match[1]]
            entries.append(entries.pop(0))
            self.values[match[1]] = entries[0]
        else:
            assert command in ("pl1:f1", "if#0"), command

    def phase(self, name, scan):
        return self.phases[name][scan % len(self.phases[name])]


def phase_program(line):
    name, parts, entries = re.fullmatch(r"(ph\d+)=(?:\((\d+)\) )?([\d ]+)", line).groups()
    assert int(name[2:]) < 32
    return name, [int(entry) * 360 / int(parts or 4) for entry in entries.split()]


def length_s(events):
    return sum(
        event.count * length_s(event.events) if isinstance(event, Loop) else event.seconds
        for event in events
    )
