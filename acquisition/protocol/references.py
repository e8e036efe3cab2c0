"""Faults between the parts of a protocol.

They are looked for in the raw content, so that a fault in one part hides none in another.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from acquisition.common import limits
from acquisition.protocol import quantities
from acquisition.protocol.schema import CheckKind, Tomography
from acquisition.protocol.source import Place, Source

T = TypeVar("T")
_NAMES_SHOWN = 20
# A console has no delay of zero. In a millisecond, a T2 of a second costs the inputs 0.1 %.
_LONGEST_INPUT_DELAY_S = 1e-3


def check_references(source: Source) -> None:
    """Note names that refer to nothing, and options that contradict each other."""
    spins, groups = source.get(("spins",)), source.get(("groups",))
    groups = list(groups) if isinstance(groups, dict) else []
    if isinstance(spins, dict) and 0 < len(spins) <= limits.SPINS:
        _check_spins(source, list(spins), groups)
    elif spins is None:
        _check_without_spins(source, groups)
    _check_expnos(source)
    _check_sequences(source)
    _check_grid(source)
    refocused = _parsed(quantities.switch, source.get(("tomography", "refocus")))
    if refocused and str(source.get(("fit", "method"))).lower() == "paper":
        source.fault(("fit", "method"), "the paper's method needs free delays; use method: default")
    if source.get(("tomography",)) is None:
        misplaced = isinstance(source.content, dict) and get_close_matches(
            "tomography", map(str, source.content), n=1
        )
        if not source.get(("experiments",)) and misplaced in ([], ["tomography"]):
            source.fault(("tomography",), "tomography: is missing; add it, or add experiments")
        elif str(source.get(("fit", "method"))).lower() == "paper":
            source.fault(("fit", "method"), "the paper's method needs a tomography; add one")
    elif source.get(("tomography", "refocusing")) is not None and refocused in (False, None):
        source.fault(("tomography", "refocusing"), "refocusing needs refocus: true; add that")
    for place, report in _entries(source, ("reports",)):
        has_template = isinstance(report, dict) and "template" in report
        if has_template and str(report.get("format")).lower() in ("pdf", "csv"):
            source.fault((*place, "template"), "only html and markdown reports take a template")


def _check_grid(source: Source) -> None:
    place = ("tomography", "delays")
    typed = [str(delay) for _, delay in _entries(source, place)]
    delays = [d for text in typed if (d := _parsed(quantities.seconds, text)) is not None]
    _check_purpose(source, delays if len(delays) == len(typed) else None)
    if len(delays) == len(typed) > 1:
        # `[0, 400, 800 ms]`: the numbers rise as typed, but the last time is far the shortest.
        last = _parsed(quantities.seconds, re.sub(r"[^0-9.]+$", "", typed[-1])) or 0
        if all(text[-1].isdigit() for text in typed[:-1]) and 10 * delays[-1] < max(delays) < last:
            source.fault(
                place,
                f"only {typed[-1]} has a unit, so {max(delays):g} would be seconds; "
                "give each delay its unit",
            )
    fids = math.prod(
        len(list(_entries(source, ("tomography", axis))))
        for axis in ("delays", "inputs", "readouts")
    )
    if fids > limits.ROWS:
        source.fault(
            ("tomography",),
            f"{fids:,} FIDs are above the limit of {limits.ROWS:,}; shorten the lists",
        )


def _check_purpose(source: Source, delays: list[float] | None) -> None:
    """States need no grid, gates one delay, and relaxation two. delays: None if one is faulty."""
    plan = source.get(("tomography",))
    if not isinstance(plan, dict):
        return
    place, grid = ("tomography", "delays"), ("delays", "inputs", "expnos")
    unknown = [str(key).lower() for key in plan if key not in Tomography.model_fields]
    if any(get_close_matches(key, ("states", "gates")) for key in unknown):
        return  # what is needed depends on the key that is misspelt
    gridded = plan.get("gates") or not plan.get("states") or any(key in plan for key in grid)
    for key in grid if gridded else ():
        # A key that is misspelt, misplaced or left empty has its own message.
        astray = unknown and (get_close_matches(key, unknown) or "times" in unknown)
        known = astray or source.get((key,)) or ("tomography", key) in source.explained
        if key not in plan and not known:
            source.fault(("tomography", key), f"tomography.{key}: is missing; add it")
    if delays is None or (gridded and not isinstance(plan.get("delays"), list)):
        return
    if plan.get("gates") and min(delays, default=math.inf) > _LONGEST_INPUT_DELAY_S:
        source.fault(place, "gates need their inputs as they were prepared; add a delay of 0 s")
    elif gridded and not plan.get("gates") and len(set(delays)) < 2:
        source.fault(place, "at least two different delays are needed, unless there are gates")
    elif len(set(delays)) < 2:
        if source.get(("checks",)) and not source.get(("experiments",)):
            source.fault(("checks",), "checks test a fit of relaxation; move them to experiments")
        if str(source.get(("fit", "method"))).lower() == "paper":
            source.fault(("fit", "method"), "the paper's method needs two delays; remove it")


def _check_without_spins(source: Source, groups: list[str]) -> None:
    keys = list(map(str, source.content)) if isinstance(source.content, dict) else []
    if groups:
        _check_spins(source, [], groups)
        for key in ("tomography", "checks"):
            if source.get((key,)):
                source.fault((key,), f"{key} needs spins; add them, or use experiments alone")
    # A misspelt key gets its own message.
    elif not get_close_matches("spins", [key.lower() for key in keys], n=1):
        source.fault(("spins",), "spins: is missing; add it, or add groups")


def _check_spins(source: Source, spins: list[str], groups: list[str]) -> None:
    def known(place: Place, or_group: bool = False) -> None:
        names, allowed = source.get(place), spins + groups if or_group else spins
        for name in names if isinstance(names, list) else [names]:
            if name in groups and name not in allowed:
                source.fault(place, f"{name} is a group, and this needs a spin; remove it here")
            elif isinstance(name, str) and name not in allowed:
                listed = ", ".join((allowed or groups)[:_NAMES_SHOWN])
                source.fault(place, f"there is no spin {name[:60]!r}; the spins are {listed}")

    for name in (name for name in groups if name in spins):
        source.fault(("groups", name), f"{name} is a spin too; give the group its own name")
    for place in _step_lists(source):
        for step, _ in _steps(source, place):
            known((*step, "spins"), or_group=True)
    for place, _ in _entries(source, ("tomography", "gates")):
        known((*place, "spins"))
    for part, fault in (
        (("couplings",), "is coupled twice"),
        (("molecule", "distances"), "has two distances"),
    ):
        pairs = set()
        for place, _ in _entries(source, part):
            known((*place, "spins"), or_group=part[0] == "molecule")
            pair = source.get((*place, "spins"))
            if isinstance(pair, list):
                if frozenset(map(str, pair)) in pairs:
                    source.fault(place, f"this pair of spins {fault}; keep one entry")
                pairs.add(frozenset(map(str, pair)))
    for place, readout in _entries(source, ("tomography", "readouts")):
        letters = readout
        if isinstance(readout, dict) and (*place, "steps") not in source.explained:
            letters = readout.get("name") if len(readout) == 1 else None
        if (
            spins
            and isinstance(letters, str)
            and not re.fullmatch(f"[IXYixy]{{{len(spins)}}}", letters)
        ):
            source.fault(
                place,
                f"the readout {letters[:60]!r} needs one of the letters I, X or Y for each of the "
                f"{len(spins)} spins, or else steps",
            )
    for place, check in _entries(source, ("checks",)):
        known((*place, "inverted"))
        if spins and isinstance(check, dict):
            kind = str(check.get("kind", "program")).lower()
            if kind.startswith("selective") != ("inverted" in check) and _is_known(kind):
                source.fault(
                    place,
                    "selective-inversion, and no other check, names a spin, "
                    f"like inverted: {spins[0]}",
                )
            if "inversion" in check and kind == "cpmg":
                source.fault((*place, "inversion"), "a cpmg check has no inversion; remove it")
            elif "inversion" in check and "steps" in check:
                source.fault((*place, "inversion"), "the steps hold the inversion; remove it")


def _step_lists(source: Source) -> Iterator[Place]:
    """Every place that may hold a list of steps, the named sequences first."""
    named = source.get(("sequences",))
    yield from (("sequences", name) for name in (named if isinstance(named, dict) else ()))
    yield "tomography", "refocusing"
    for part in (("tomography", "readouts"), ("experiments",), ("checks",)):
        for place, _ in _entries(source, part):
            yield from ((*place, key) for key in ("steps", "inversion"))
            yield from (row for row, _ in _entries(source, (*place, "row_steps")))


def _steps(source: Source, place: Place) -> Iterator[tuple[Place, Any]]:
    """The steps of a list, and those inside its loops."""
    for at, step in _entries(source, place):
        yield at, step
        yield from _steps(source, (*at, "steps"))


def _check_sequences(source: Source) -> None:
    """Names must be of earlier sequences, and only a row's own steps may read its EXPNO."""
    sizes: dict[str, int] = {}
    depths: dict[str, int] = {}
    reads_expno: set[str] = set()
    for place in _step_lists(source):
        size, depth, stored = 0, 0, None
        for at, step in _steps(source, place):
            fields = step if isinstance(step, dict) else {"sequence": step}
            if isinstance(name := fields.get("sequence"), str) and name not in sizes:
                hint = f"those above are {', '.join(sizes)}" if sizes else "none is defined above"
                source.fault(
                    at,
                    f"{name[:60]!r} is neither a step, like {{pulse: 90}}, nor one of the "
                    f"sequences; {hint}",
                )
            size += sizes.get(str(name), 1)
            depth = max(depth, at[len(place) :].count("steps") + depths.get(str(name), -1) + 1)
            values = [_parsed(quantities.duration, fields.get(k)) for k in ("delay", "length")]
            values.append(_parsed(quantities.loop_count, fields.get("repeat")))
            if str(name) in reads_expno or any(isinstance(value, str) for value in values):
                stored = at
        if size > limits.STEPS:
            source.fault(place, f"has over {limits.STEPS:,} steps; write loops with repeat")
            source.raise_faults()
        if depth > limits.LOOP_DEPTH:
            source.fault(
                place, f"nests loops and sequences over {limits.LOOP_DEPTH} deep; join some"
            )
            source.raise_faults()
        if place[0] == "sequences":
            sizes[str(place[1])], depths[str(place[1])] = max(size, 1), depth
            reads_expno |= {str(place[1])} if stored else set()
        elif stored and place[0] == "tomography":
            source.fault(stored, "the grid's steps take no lists or parameters; write the time")


def _check_expnos(source: Source) -> None:
    def numbers(*place: str | int) -> set[int]:
        return set(_parsed(quantities.number_list, source.get(place)) or ())

    grid, reference = numbers("tomography", "expnos"), numbers("tomography", "reference")
    if grid & reference:
        source.fault(
            ("tomography", "reference"),
            f"EXPNO {min(grid & reference)} is also among the expnos; the reference needs its own",
        )
    used, skipped = grid | reference, 0
    for key in ("states", "gates"):
        for place, _ in _entries(source, ("tomography", key)):
            if twice := used & (own := numbers(*place, "expnos")):
                source.fault(place, f"EXPNO {min(twice)} is listed twice; give this its own")
            if len(used := used | own) > limits.EXPNOS:
                source.fault(place, f"names over {limits.EXPNOS:,} EXPNOs; correct the ranges")
                source.raise_faults()  # at once, before every range is written out
    for place, _ in _entries(source, ("tomography", "skip")):
        expno = _parsed(quantities.whole_number, source.get((*place, "expno")))
        if used > reference > set() and expno is not None and expno not in used:
            source.fault(place, f"EXPNO {expno} is in neither expnos nor reference; correct it")
        if (skipped := skipped + len(numbers(*place, "rows"))) > limits.ROWS:
            source.fault(place, f"skips more than the limit of {limits.ROWS:,} rows; correct them")
            source.raise_faults()  # at once, before every range is written out
    taken: dict[int, set[int] | None] = {}
    named = 0
    for key in ("experiments", "checks"):
        for place, entry in _entries(source, (key,)):
            own = numbers(*place, "expno")
            rows = numbers(*place, "rows") if own and "rows" in entry else None
            if (named := named + len(own) * len(rows or "1")) > limits.ROWS:
                source.fault(place, f"names over {limits.ROWS:,} rows; correct the ranges")
                source.raise_faults()  # at once, before every range is written out
            again = [e for e in own & taken.keys() if not rows or rows & (taken[e] or rows)]
            if twice := own & used:
                source.fault(
                    place, f"EXPNO {min(twice)} belongs to the tomography; correct the expno"
                )
            elif again and key == "checks":
                source.fault(
                    place, f"EXPNO {min(again)} is fitted, so it cannot check the fit; remove one"
                )
            elif again:
                source.fault(
                    place, f"rows of EXPNO {min(again)} are described twice; give each its rows"
                )
            if key == "experiments":
                taken |= {expno: rows and rows | (taken.get(expno) or set()) for expno in own}


def _is_known(kind: str) -> bool:
    return re.sub("[ _]", "-", kind) in get_args(CheckKind)


def _entries(source: Source, place: Place) -> Iterator[tuple[Place, Any]]:
    items = source.get(place)
    for index, item in enumerate(items if isinstance(items, list) else []):
        yield (*place, index), item


def _parsed(parser: Callable[[object], T], value: object) -> T | None:
    with suppress(ValueError):  # the schema reports it
        return parser(value)
    return None
