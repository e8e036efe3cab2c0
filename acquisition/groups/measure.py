"""From a protocol's groups and their FIDs to each group's amplitude in each row."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from acquisition.bruker.experiment import Experiment
from acquisition.bruker.header import Header
from acquisition.common.errors import InputError, raise_all
from acquisition.dataset.survey import Channel, Dataset
from acquisition.lines.groups import follow_multiplets
from acquisition.lines.measure import read_fids
from acquisition.lines.regions import Multiplet, Overview
from acquisition.lines.templates import Followed
from acquisition.physics.row import Row
from nmrqpt.arrays import Array

# How far from its multiplet a typed shift may lie: 0.05 ppm of protons at 600 MHz.
_REACH_HZ = 30.0
# The digital filter bends the outermost part of the sweep.
_USABLE_SWEEP = 0.48


@dataclass(frozen=True, eq=False)
class GroupSignals:
    """The G groups of one nucleus in the R rows of its channel.

    members: (G,) their numbers among all spins and groups. place: the nucleus's among the nuclei.
    series: (R,) labels from 0. A series is one pseudo-2D EXPNO, or single FIDs that differ only in
        their delays. inside: (G, R) whether a group lies within a row's sweep.
    programs: each row's PULPROG. clipped: the EXPNOs with flat tops.
    """

    channel: Channel
    names: list[str]
    counts: Array
    members: Array
    place: int
    overview: Overview
    multiplets: list[Multiplet]
    followed: list[Followed]
    series: Array
    inside: Array
    programs: list[str]
    clipped: list[int]

    @property
    def offsets_hz(self) -> Array:
        """(G,) the centres of gravity."""
        return np.array([multiplet.centre_hz for multiplet in self.multiplets])

    def table(self, field: str) -> Array:
        """(G, ...) one field of `Followed`."""
        return np.array([getattr(followed, field) for followed in self.followed])


def measure_groups(dataset: Dataset) -> dict[str, GroupSignals]:
    """By nucleus, for those that have groups and were observed."""
    nuclei = {group.nucleus for group in dataset.file.protocol.groups.values()}
    return {n: _measure(dataset, channel) for n, channel in dataset.channels.items() if n in nuclei}


def _measure(dataset: Dataset, channel: Channel) -> GroupSignals:
    groups = dataset.file.protocol.groups
    names = [name for name, group in groups.items() if group.nucleus == channel.header.nucleus]
    places: dict[int, list[int]] = {}
    for index, row in enumerate(channel.rows):
        places.setdefault(row.expno, []).append(index)
    headers, clipped = [dataset.headers[expno] for expno in places], set[int]()

    def read(header: Header) -> Array:
        fids, flat = read_fids(dataset, expno := int(header.folder.name))
        clipped.update([expno] * bool(flat))
        return np.asarray(fids[[channel.rows[k].number - 1 for k in places[expno]]])

    overview = Overview.of(Experiment(h, read(h), None, False) for h in headers)
    multiplets = _locate(dataset, channel.header, names, overview)
    keys = [_series_key(dataset, row) for row in channel.rows]
    labels = {key: label for label, key in enumerate(dict.fromkeys(keys))}
    series = np.array([labels[key] for key in keys])
    order = np.concatenate(list(places.values()))
    followed = follow_multiplets(overview, multiplets, headers, read, series[order])
    sweeps = [dataset.headers[row.expno] for row in channel.rows]
    carriers_hz = np.array([h.carrier_mhz - channel.header.carrier_mhz for h in sweeps]) * 1e6
    reach_hz = _USABLE_SWEEP * np.array([header.sweep_hz for header in sweeps])
    inside = np.array([np.abs(m.centre_hz - carriers_hz) < reach_hz for m in multiplets])
    return GroupSignals(
        channel,
        names,
        np.array([groups[name].count for name in names]),
        len(dataset.file.protocol.spins) + np.array([list(groups).index(name) for name in names]),
        list(dataset.carriers_mhz).index(channel.header.nucleus),
        overview,
        multiplets,
        [one.of_rows(np.argsort(order)) for one in followed],
        series,
        inside & (np.array([one.amplitudes for one in followed])[:, np.argsort(order)] != 0),
        [header.program_name for header in sweeps],
        sorted(clipped),
    )


def _series_key(dataset: Dataset, row: Row) -> Hashable:
    header = dataset.headers[row.expno]
    if header.rows > 1:
        return row.expno, row.start, row.origin
    acqus = header.acqus
    shapes = [acqus.number(name, 0, slot) for name in ("SPOFFS", "SPW") for slot in range(64)]
    receiver = acqus.number("RG", 0), header.sweep_hz, header.carrier_mhz
    return header.pulse_program, row.start, *receiver, *shapes


def _locate(
    dataset: Dataset, frame: Header, names: Sequence[str], overview: Overview
) -> list[Multiplet]:
    """Each group's region. Groups that name the same multiplet part it at its valleys."""
    file, faults = dataset.file, list[str]()
    ends: dict[str, list[float]] = {}
    sharing: dict[Multiplet, list[tuple[float, str]]] = {}
    for name in names:
        group = file.protocol.groups[name]
        offset_hz, place = frame.offset_hz(group.shift), file.at("groups", name)
        gaps = {m: max(m.low_hz - offset_hz, offset_hz - m.high_hz) for m in overview.multiplets}
        nearest = min(gaps, key=gaps.__getitem__, default=None)
        if not overview.offsets_hz[-1] < offset_hz < overview.offsets_hz[0]:
            low, high = map(frame.ppm, overview.offsets_hz[[-1, 0]])
            faults.append(
                f"{place}: {name} lies outside the spectrum, which runs from {low:.2f} to "
                f"{high:.2f} ppm. Correct its shift, or remove it."
            )
        elif group.region:
            ends[name] = [frame.offset_hz(ppm) for ppm in group.region]
        elif nearest and gaps[nearest] < _REACH_HZ:
            sharing.setdefault(nearest, []).append((offset_hz, name))
        else:
            hint = f"; the nearest is at {frame.ppm(nearest.centre_hz):.3f} ppm" if nearest else ""
            faults.append(
                f"{place}: no multiplet was found at {group.shift:g} ppm{hint}. Correct the shift "
                f"of {name}, or give its `region`."
            )
    raise_all(faults)
    for multiplet, members in sharing.items():
        members.sort()
        cuts = [overview.valley_hz(a, b) for (a, _), (b, _) in pairwise(members)]
        edges = np.clip([-np.inf, *cuts, np.inf], multiplet.low_hz, multiplet.high_hz)
        ends |= {name: list(pair) for (_, name), pair in zip(members, pairwise(edges), strict=True)}
    found = [overview.between(*ends[name]) for name in names]
    for name, multiplet in zip(names, found, strict=True):
        others = (n for n, m in zip(names, found, strict=True) if _shares(m, multiplet))
        if other := next((n for n in others if n != name), None):
            raise InputError(
                f"{file.at('groups', name)}: {name} and {other} are the same multiplet. Remove "
                "one, or give each its own `region`."
            )
    return found


def _shares(other: Multiplet, own: Multiplet) -> bool:
    """Whether another region covers at least half of this one."""
    common_hz = min(other.high_hz, own.high_hz) - max(other.low_hz, own.low_hz)
    return common_hz >= (own.high_hz - own.low_hz) / 2
