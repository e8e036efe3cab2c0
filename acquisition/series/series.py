"""Which experiment a data set is, and the relaxation time of each of its rows."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from acquisition.bruker.experiment import Experiment, read_experiment
from acquisition.bruker.header import Header
from acquisition.bruker.lists import find_list, parse_list, read_list
from acquisition.common import limits
from acquisition.common.errors import InputError, Notice
from acquisition.common.files import read_text
from acquisition.series.settings import Settings
from nmrqpt.arrays import Array

# The first match wins. None marks programs whose list is not simply a relaxation time.
_NAMES = (
    (r"rho|project|hahn|dosy|^(ste|led|diff|sel)|noe|cest", None),
    (r"cpmg", "cpmg"),
    (r"sat_?rec|t1_?s(r|at)|(?<![a-z])sr(?![a-z])|satur", "saturation-recovery"),
    (r"t1_?ir|inv_?rec|invers|(?<![a-z])f?ir(?![a-z])|irt1", "inversion-recovery"),
    (r"t1(?!\d)", "recovery"),
    (r"t2(?!\d)", "cpmg"),
    (r"echo", None),
)
_STOCK_CPMG = re.compile(r"cpmg(pr)?(\..*)?")
_KINDS = "--kind inversion-recovery, saturation-recovery or cpmg"


@dataclass(frozen=True, eq=False)
class Series:
    """The usable rows of an experiment, in the order of acquisition.

    rows: (M,) their numbers in `ser`, from 1. times_s: (M,). timing: where the times came from.
    loop_s: the time of one CPMG count. doubt: why no time of this series can be trusted.
    """

    experiment: Experiment
    kind: str
    rows: Array
    times_s: Array
    timing: str
    loop_s: float | None
    doubt: Notice | None
    notices: tuple[Notice, ...]

    @property
    def recovers(self) -> bool:
        """Whether the signal tends to an unknown level (T1) rather than to zero (T2)."""
        return self.kind != "cpmg"

    @property
    def quantity(self) -> str:
        """T1 or T2."""
        return "T1" if self.recovers else "T2"


def read_series(folder: Path, settings: Settings) -> Series:
    """Read a pseudo-2D relaxation experiment with its list."""
    experiment = read_experiment(folder)
    header, count = experiment.header, len(experiment.fids)
    if (dimensions := header.acqus.integer("PARMODE", 1) + 1) != 2:
        raise InputError(
            f"{folder}: is a {dimensions}D data set, not a relaxation series. "
            "Give the EXPNO of a pseudo-2D experiment with one row for each delay."
        )
    if header.points - header.group_delay < 32:
        raise InputError(
            f"{folder}: TD = {2 * header.points} leaves too few points after the digital filter "
            "for a spectrum. Acquire with a larger TD."
        )
    notices: list[Notice] = []
    kind = settings.kind or _recognise(header, notices)
    loop_s = doubt = None
    if kind != "cpmg" and (settings.echo_delay or settings.loop_time):
        raise InputError(
            f"{folder}: is read as {kind}, which has no echo delay or loop time. "
            "Leave the option out, or add --kind cpmg."
        )
    if kind == "cpmg" and not settings.vdlist:
        if not find_list(header.acqus, "vc") and find_list(header.acqus, "vd"):
            raise InputError(
                f"{folder}: has a vdlist but no vclist of echo counts. Copy the vclist here or, "
                "if the vdlist holds the whole relaxation time of each row, add --vdlist."
            )
        loop_s, timing, doubt = _loop(header, settings, notices)
        times_s = loop_s * np.array(read_list(header.acqus, "vc", count))
    else:
        times_s, timing = np.array(read_list(header.acqus, "vd", count)), "t from the vdlist"

    keep = _usable_rows(experiment, settings.skip_rows, notices)
    needed = 3 if kind == "cpmg" else 4
    if (distinct := len(np.unique(times_s[keep]))) < needed:
        reason = f" ({experiment.shortfall})" if experiment.shortfall else ""
        raise InputError(
            f"{folder}: a fit needs {needed} different delays, and the usable rows have "
            f"{distinct}{reason}. Check the list, or acquire more rows."
        )
    experiment = replace(experiment, fids=experiment.fids[keep])
    return Series(experiment, kind, keep + 1, times_s[keep], timing, loop_s, doubt, tuple(notices))


def _recognise(header: Header, notices: list[Notice]) -> str:
    name = re.split(r"[/\\]", header.pulse_program.lower())[-1]
    for pattern, kind in _NAMES:
        if re.search(pattern, name):
            if kind is None:
                raise InputError(
                    f"{header.folder}: the pulse program {name!r} does not look like a recovery "
                    f"or a plain CPMG. If it can be fitted as one, say so with {_KINDS}."
                )
            return kind
    delays, counts = (find_list(header.acqus, which) for which in ("vd", "vc"))
    if not (delays or counts):
        raise InputError(
            f"{header.folder}: has neither a vdlist nor a vclist, so it is not a relaxation series "
            f"(pulse program {name!r}). If it is one, copy its list into this folder."
        )
    if delays and counts:
        raise InputError(
            f"{header.folder}: has both a vdlist and a vclist, and the pulse program's name "
            f"{name!r} does not say which was used. Choose with {_KINDS}."
        )
    reading = "a recovery, since it has a vdlist" if delays else "CPMG, since it has a vclist"
    notices.append(
        Notice(
            "kind-assumed",
            f"The pulse program {name!r} is not a known name; the series is read as {reading}.",
            f"Confirm or correct that with {_KINDS}.",
        )
    )
    return "recovery" if delays else "cpmg"


def _loop(
    header: Header, settings: Settings, notices: list[Notice]
) -> tuple[float, str, Notice | None]:
    """The time of one count, 2·delay + p2, its description, and any reason to distrust it."""
    if settings.loop_time:
        loop_s = _duration(header, settings.loop_time, "--loop-time")
        return loop_s, f"t = n × {1e3 * loop_s:.6g} ms", None
    doubt = None
    if settings.echo_delay:
        delay_s = _duration(header, settings.echo_delay, "--echo-delay")
    else:
        delay_s = header.acqus.number("D", 0, index=20)
        if delay_s <= 0 or _program_lacks_d20(header):
            problem = "D20 is zero" if delay_s <= 0 else "The pulse program does not use d20"
            doubt = Notice(
                "echo-delay-unknown",
                f"{problem}, so the echo delay, and with it the time axis, is unknown.",
                f"Name it with --echo-delay{_short_delays(header)}.",
            )
        elif not _STOCK_CPMG.fullmatch(header.pulse_program.lower()):
            notices.append(
                Notice(
                    "echo-delay-assumed",
                    f"{header.pulse_program!r} is not the stock cpmg, but one count is taken to "
                    "last 2·d20 + p2, as there.",
                    "Confirm or correct that with --echo-delay or --loop-time.",
                )
            )
    loop_s = 2 * delay_s + 1e-6 * header.acqus.number("P", 0, index=2)
    if loop_s <= 0:
        raise InputError(
            f"{header.acqus.path}: D20 and P2 give the echoes no duration. "
            f"Name the echo delay with --echo-delay{_short_delays(header)}."
        )
    delay = (settings.echo_delay or "d20").strip().lower()
    return loop_s, f"t = n (2 × {delay} + p2) = n × {1e3 * loop_s:.6g} ms", doubt


def _duration(header: Header, text: str, option: str) -> float:
    """Seconds from the name of a delay (`d6`) or from a time with its unit (`3.5ms`)."""
    text = text.strip()
    if name := re.fullmatch(r"[dD] ?([0-9]{1,2})", text):
        if (seconds := header.acqus.number("D", 0, index=int(name[1]))) > 0:
            return seconds
        raise InputError(
            f"{header.acqus.path}: D{name[1]} is zero or absent. "
            f"Give {option} a delay that was used{_short_delays(header)}."
        )
    try:
        values = parse_list(text, "vd", Path(option))
    except InputError:
        values = []
    # A bare 6 could as well mean D6 as six seconds.
    if len(values) != 1 or values[0] <= 0 or not text[-1].isalpha():
        raise InputError(
            f"{option}: cannot use {text[:40]!r}. "
            "Give the name of a delay, such as d6, or a time with its unit, such as 3.5ms."
        )
    return values[0]


def _short_delays(header: Header) -> str:
    delays = ((index, header.acqus.number("D", 0, index=index)) for index in range(64))
    short = [f"d{index} = {1e3 * value:.4g} ms" for index, value in delays if 0 < value < 0.025]
    return f" (acqus has {', '.join(short)})" if short else ""


def _program_lacks_d20(header: Header) -> bool:
    """Whether the text of the pulse program is stored, and shows that D20 is a stale value."""
    stored = header.folder / "lists" / "pp" / Path(header.pulse_program).name
    for path in (header.folder / "pulseprogram", stored):
        try:
            code = re.sub(r";.*", "", read_text(path, limits.PARAMETER_FILE_BYTES))
        except InputError:
            continue
        return bool(code.strip()) and not re.search(r"\bd20\b", code)
    return False


def _usable_rows(experiment: Experiment, skip: tuple[int, ...], notices: list[Notice]) -> Array:
    count = len(experiment.fids)
    if absent := [row for row in skip if not 1 <= row <= count]:
        raise InputError(
            f"{experiment.header.folder}: has no row {absent[0]}. Give --skip-row 1 to {count}."
        )
    if experiment.shortfall:
        notices.append(
            Notice(
                "incomplete-series",
                f"The series is incomplete: {experiment.shortfall}.",
                "The rows at hand are used; run again once it has finished.",
            )
        )
    broken = experiment.broken_rows()
    notices += [
        Notice("broken-row", f"Row {row} holds {what} and is left out.", "Check the acquisition.")
        for row, what in broken.items()
    ]
    return np.setdiff1d(np.arange(count), [row - 1 for row in (*skip, *broken)]).astype(int)
