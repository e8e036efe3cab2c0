"""How many public pulse programs are followed: python -m benchmarks.programs FOLDER_OF_CLONES

A program that is stored with a data set runs against its own parameters, and a source text against
invented ones. It is followed if every word is understood, and every time, power and phase known.
"""

import math
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from acquisition.bruker.header import read_header
from acquisition.bruker.writer import write_experiment
from acquisition.common.errors import InputError
from acquisition.programs.console import follow
from acquisition.programs.events import lines_in
from acquisition.programs.program import read_program
from acquisition.programs.source import stored_copies
from acquisition.programs.variables import Variables

ROWS = 4
COMMENT = re.compile(r";.*|/\*(?s:.*?)\*/|^#\s*\d.*", re.MULTILINE)
ACQUIRES = re.compile(r"^\s*\w*,?\s*ze\b(?s:.*)\b(go\s*=|gosc|adc|ACQ_START)(?s:.*)^\s*exit", re.M)
FREQUENCY_AXIS = re.compile(r"F\d(PH|EA)|F[2-9]QF|\btd2\b|\baqseq\b|\bid0\b|\"in\d+\s*=\s*inf")
SOLIDS = re.compile(
    r"(?i)CLASS=.*solid|relations=<solids|solids?\.incl|trigg\.incl|\bMAS\b|\brotor"
)
SHAPE = (
    "##$SHAPE_TOTROT= 180\n##$SHAPE_BWFAC= 4\n##$SHAPE_INTEGFAC= 0.2\n##XYPOINTS=\n100, 0\n##END"
)


def invented(folder, text):
    """An EXPNO with this program, in which every parameter, list and shape exists."""
    arrays = {"D": 0.02, "IN": 1e-3, "P": 10, "INP": 1, "INF": 100, "PCPD": 80, "L": 2, "CNST": 50}
    arrays |= {"PLW": 10, "SPW": 0.01, "SPOFFS": 0, "SPOAL": 0.5, "PHCOR": 0}
    arrays |= {"GPX": 0, "GPY": 0, "GPZ": 30}
    acqus = {
        name: [value + k * (name == "CNST") for k in range(64)] for name, value in arrays.items()
    }
    acqus |= {"SW_h": 5000, "NUC1": "1H", "DIGMOD": 0, "NS": 2, "DS": 2, "DE": 6.5}
    for channel in range(1, 5):
        acqus |= {f"BF{channel}": 600, f"SFO{channel}": 600.003, f"O{channel}": 3000}
    lists = {"vdlist": "0.1\n0.2\n0.4\n0.8", "vplist": "1m\n2m\n4m\n8m", "vclist": "2\n4\n6\n8"}
    lists |= dict.fromkeys(["valist", *(f"fq{k}list" for k in range(1, 9))], "10\n20\n30\n40")
    lists |= dict.fromkeys(re.findall(r"list\s*<.*=\s*<(\w[\w.]*)>", text), "1\n2\n3\n4")
    lists |= {f"spnam{slot}": SHAPE for slot in range(64)}
    rows = ROWS if re.search(r"F1QF|\btd1\b", COMMENT.sub("", text)) else 1
    fids = np.ones((rows, 64) if rows > 1 else 64, complex)
    write_experiment(folder, fids, acqus, extra_files=lists | {"pulseprogram": text})
    return read_header(folder)


def obstacle(header):
    """Why an EXPNO's program is not followed, or None."""
    try:
        variables = Variables(header, read_program(header))
        run = follow(variables, min(header.rows, ROWS))
    except InputError as error:
        return str(error).replace(f"{header.folder}/", "")
    if run.unread:
        return "; ".join(f"line {line}: {word}" for word, line in run.unread.items())
    for scan in run.scans:
        for line, _ in lines_in(scan.items):
            fields = [*line.background, *(event.rf for event in line.events if event.rf)]
            numbers = [line.seconds, *(event.percent for event in line.events)]
            numbers += [rf.watts + rf.offset_hz + sum(rf.phases_deg) for rf in fields]
            if not math.isfinite(sum(numbers)):
                return f"line {line.number}: lacks {', '.join(variables.unknown)}"
    return None


def programs(root):
    """Each different program: its file, its text, and its data set's header if it has one."""
    seen = set()
    for path in sorted(root.rglob("*")):
        if ".git" in path.parts or not path.is_file() or path.stat().st_size > 400_000:
            continue
        expno = next((up for up in path.parents[:3] if (up / "acqus").is_file()), None)
        try:
            header = expno and read_header(expno)
        except InputError:
            continue  # parameters without data
        if header and path != next(stored_copies(header), None):
            continue
        text = path.read_bytes().decode("latin-1").replace("\r\n", "\n")
        bare = COMMENT.sub("", text)
        other = path.suffix in (".md", ".rst", ".js", ".ts", ".py")
        if not other and ACQUIRES.search(bare) and (words := tuple(bare.split())) not in seen:
            seen.add(words)
            yield path, text, header


def main():
    if len(sys.argv) != 2 or not (root := Path(sys.argv[1])).is_dir():
        sys.exit(__doc__)
    followed, counted = Counter(), Counter()
    for path, text, header in programs(root):
        if SOLIDS.search(text) or FREQUENCY_AXIS.search(COMMENT.sub("", text)):
            continue
        if header and (len(header.axes) > 1 or any(axis.is_frequency for axis in header.axes)):
            continue
        with tempfile.TemporaryDirectory() as scratch:
            why = obstacle(header or invented(Path(scratch), text))
        name = path.relative_to(root)
        counted[name.parts[0]] += 1
        followed[name.parts[0]] += not why
        if why:
            print(f"{name}: {why}")
    for collection, count in counted.items():
        print(f"{collection:40}{followed[collection]:4} of {count}")
    print(f"{'Liquid-state 1D and pseudo-2D':40}{followed.total():4} of {counted.total()}")


if __name__ == "__main__":
    main()
