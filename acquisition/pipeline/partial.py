"""`nmrqpt run --partial`: a protocol, cut down to the FIDs that exist."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from acquisition.bruker.experiment import read_experiment
from acquisition.bruker.header import Header, has_data
from acquisition.checks.schedule import FEWEST_ROWS
from acquisition.common.errors import InputError, Notice
from acquisition.common.expnos import short_ranges
from acquisition.dataset.survey import as_planned, wanted_expnos
from acquisition.protocol.load import ProtocolFile
from acquisition.protocol.schema import Entry, Tomography
from nmrqpt.arrays import Array


def what_exists(file: ProtocolFile, folder: Path) -> tuple[ProtocolFile, list[Notice]]:
    """The protocol without the EXPNOs and rows that are missing, and a warning that lists those.

    Raises InputError if what is left cannot be fitted. Without any data, nothing is changed.
    """
    protocol, wanted = file.protocol, set(wanted_expnos(file))
    headers, lacking = dict[int, Header](), dict[int, set[int]]()
    for expno in wanted:
        with suppress(InputError):  # an EXPNO that has just begun looks like a damaged one
            if has_data(folder / str(expno)):
                found = read_experiment(folder / str(expno))
                headers[expno] = as_planned(found.header)
                missing = {*range(len(found.fids) + 1, headers[expno].rows + 1)}
                if (missing := missing | {*found.broken_rows()}) or found.shortfall:
                    lacking[expno] = missing
    if not headers:
        return file, []
    rows = {expno: header.rows - len(lacking.get(expno, ())) for expno, header in headers.items()}
    plan = protocol.tomography and _tomography(protocol.tomography, headers, lacking)
    experiments = _only(protocol.experiments, {expno for expno in rows if rows[expno]})
    if not plan and not any(entry.expnos for entry in experiments):
        raise InputError(
            f"{folder}: without EXPNO {short_ranges(wanted - {*headers} or lacking)}, even "
            "--partial has nothing to fit. A grid needs its reference, and every input at two "
            "delays. Acquire more, or copy the data set again."
        )
    checks = _only(protocol.checks, {e for e in rows if e not in lacking or rows[e] >= FEWEST_ROWS})
    changes = {"tomography": plan, "experiments": experiments, "checks": checks}
    left = replace(file, protocol=protocol.model_copy(update=changes), lacking=lacking)
    taken = set(wanted_expnos(left))
    gaps = [
        f"{words} {short_ranges(expnos)}"
        for words, expnos in (
            ("no FID can be read in EXPNO", wanted - {*headers}),
            ("too little is left to use EXPNO", {*headers} - taken),
        )
        if expnos
    ]
    gaps += [
        f"EXPNO {expno} lacks row {short_ranges(lacking[expno])}"
        if lacking[expno]
        else f"EXPNO {expno} was not finished"
        for expno in sorted(taken & {*lacking})
    ]
    cause = f"These results are from a part of the data: {'; '.join(gaps)}."
    remedy = "The error bars allow for that. Run again once the rest is there."
    return left, [Notice("partial-data", cause, remedy)] if gaps else []


def _only(entries: list[Entry], expnos: Collection[int]) -> list[Entry]:
    """An entry that is left without EXPNOs stays, since its index gives the others' lines."""
    kept = [
        entry.model_copy(update={"expnos": [e for e in entry.expnos if e in expnos]})
        for entry in entries
    ]
    return kept if any(entry.expnos for entry in kept) else []


def _tomography(
    plan: Tomography, headers: Mapping[int, Header], lacking: Collection[int]
) -> Tomography | None:
    """With the states and gates that are complete, and the delays whose EXPNOs are all there."""
    if not {*plan.reference} <= {*headers}:
        return None
    whole = {*headers} - {*lacking}
    changes: dict[str, object] = {
        "states": [state for state in plan.states if {*state.expnos} <= whole],
        "gates": [gate for gate in plan.gates if {*gate.expnos} <= whole],
    }
    if not {*plan.expnos} <= {*headers}:
        owners = np.array([*_owners(plan, headers)])
        kept = np.all(owners >= 0, axis=(0, 2))
        expnos = [expno for expno in plan.expnos if expno in owners[:, kept]]
        if kept.sum() > 1 and not np.isin(owners[:, ~kept], expnos).any():
            changes |= {"delays": np.array(plan.delays)[kept].tolist(), "expnos": expnos}
        else:
            changes |= {"delays": [], "inputs": [], "expnos": [], "gates": []}
    plan = plan.model_copy(update=changes)
    return plan if plan.measures_relaxation or plan.prepared else None


def _owners(plan: Tomography, headers: Mapping[int, Header]) -> Iterator[Array]:
    """For each nucleus (delays, inputs × readouts): the EXPNO of each FID, or −1 if it is absent.

    The absent EXPNOs are taken to be equally long. If several nuclei lack some, nobody knows whose
    they are, and so no FID after the first gap has a place.
    """
    nuclei = [headers[expno].nucleus for expno in plan.reference]
    readouts = sum(headers[e].rows for e in plan.reference if headers[e].nucleus == nuclei[0])
    sizes = {"delay": len(plan.delays), "input": len(plan.inputs), "readout": readouts}
    needed, absent = sizes["delay"] * sizes["input"] * readouts, len({*plan.expnos} - {*headers})
    present = [headers[expno] for expno in plan.expnos if expno in headers]
    short = {n: needed - sum(h.rows for h in present if h.nucleus == n) for n in nuclei}
    for nucleus, missing in short.items():
        known = missing <= 0 or (missing % absent == 0 and missing == sum(short.values()))
        owners: list[int] = []
        for expno in plan.expnos:
            if expno not in headers:
                owners += [-1] * (missing // absent if known else needed)
            elif headers[expno].nucleus == nucleus:
                owners += [expno] * headers[expno].rows
        grid = np.reshape(owners[:needed], [sizes[axis] for axis in plan.order])
        yield np.moveaxis(grid, plan.order.index("delay"), 0).reshape(sizes["delay"], -1)
