"""Faults between the parts of a protocol.

They are looked for in the raw content, so that a fault in one part hides none in another.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

from acquisition.protocol import quantities
from acquisition.protocol.source import Place, Source

T = TypeVar("T")


def check_references(source: Source) -> None:
    """Note names that refer to nothing, and options that contradict each other."""
    spins = _get(source, ("spins",))
    if isinstance(spins, dict) and spins:
        _check_spins(source, list(spins))
    _check_expnos(source)
    typed = _get(source, ("tomography", "delays"))
    delays = [_parsed(quantities.seconds, d) for d in typed] if isinstance(typed, list) else []
    if len(delays) > 1 and None not in delays and len(set(delays)) < 2:
        source.fault(("tomography", "delays"), "at least two different delays are needed")
    refocused = _parsed(quantities.switch, _get(source, ("tomography", "refocus")))
    if refocused and str(_get(source, ("fit", "method"))).lower() == "paper":
        source.fault(("fit", "method"), "the paper's method needs free delays; use method: default")
    for place, report in _entries(source, ("reports",)):
        has_template = isinstance(report, dict) and "template" in report
        if has_template and str(report.get("format")).lower() in ("pdf", "csv"):
            source.fault((*place, "template"), "only html and markdown reports take a template")


def _check_spins(source: Source, spins: list[str]) -> None:
    def known(place: Place) -> None:
        names = _get(source, place)
        for name in names if isinstance(names, list) else [names]:
            if isinstance(name, str) and name not in spins:
                source.fault(
                    place, f"there is no spin {name[:60]!r}; the spins are {', '.join(spins)}"
                )

    pairs = []
    for place, _ in _entries(source, ("couplings",)):
        known((*place, "spins"))
        pair = _get(source, (*place, "spins"))
        if isinstance(pair, list):
            if set(map(str, pair)) in pairs:
                source.fault(place, "this pair of spins is coupled twice; keep one entry")
            pairs.append(set(map(str, pair)))
    for place, readout in _entries(source, ("tomography", "readouts")):
        for step, _ in _entries(source, (*place, "steps")):
            known((*step, "spins"))
        letters = readout
        if isinstance(readout, dict):
            letters = readout.get("name") if len(readout) == 1 else None
        if isinstance(letters, str) and not re.fullmatch(f"[IXYixy]{{{len(spins)}}}", letters):
            source.fault(
                place,
                f"the readout {letters[:60]!r} needs one of the letters I, X or Y for each of the "
                f"{len(spins)} spins, or else steps",
            )
    for place, check in _entries(source, ("checks",)):
        known((*place, "inverted"))
        for step, _ in _entries(source, (*place, "inversion")):
            known((*step, "spins"))
        if isinstance(check, dict) and "kind" in check:
            kind = str(check["kind"]).lower()
            if kind.startswith("selective") != ("inverted" in check):
                source.fault(
                    place,
                    f"selective-inversion, and no other check, names a spin, like inverted: {spins[0]}",
                )
            if "inversion" in check and kind == "cpmg":
                source.fault((*place, "inversion"), "a cpmg check has no inversion; remove it")


def _check_expnos(source: Source) -> None:
    def numbers(*place: str | int) -> set[int]:
        return set(_parsed(quantities.number_list, _get(source, place)) or ())

    grid, reference = numbers("tomography", "expnos"), numbers("tomography", "reference")
    if grid & reference:
        source.fault(
            ("tomography", "reference"),
            f"EXPNO {min(grid & reference)} is also among the expnos; the reference needs its own",
        )
    for place, _ in _entries(source, ("tomography", "skip")):
        if grid and reference and (unknown := numbers(*place, "expno") - grid - reference):
            source.fault(place, f"EXPNO {min(unknown)} is in neither expnos nor reference")
    for place, _ in _entries(source, ("checks",)):
        if shared := numbers(*place, "expno") & (grid | reference):
            source.fault(place, f"EXPNO {min(shared)} belongs to the tomography; correct the expno")


def _get(source: Source, place: Place) -> Any:
    value: Any = source.content
    for part in place:
        if isinstance(value, dict):
            value = value.get(part)
        else:
            value = value[part] if isinstance(value, list) and isinstance(part, int) else None
    return value


def _entries(source: Source, place: Place) -> Iterator[tuple[Place, Any]]:
    items = _get(source, place)
    for index, item in enumerate(items if isinstance(items, list) else []):
        yield (*place, index), item


def _parsed(parser: Callable[[object], T], value: object) -> T | None:
    with suppress(ValueError):  # the schema reports it
        return parser(value)
    return None
