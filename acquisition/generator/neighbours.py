"""Groups beside the spins: their part of G, and their amplitudes as further lines of the fit.

A group's rates are parameters of the apparatus, so the core sees only the spins' own R. They are,
for g groups: log ρ, log R2 and the change of the offset in Hz, (g,) each; then σ/ρ for each of the
`pairs`, which keeps its prior in proportion to the rates; and likewise how far the transverse σ
exceeds it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from acquisition.dataset.survey import Dataset, first_offset_hz
from acquisition.generator.parameters import Key
from acquisition.groups.measure import GroupSignals, measure_groups
from acquisition.physics.solomon import detection, precession_of, relaxation_of
from acquisition.physics.space import Space
from acquisition.physics.spins import Group, SpinSystem
from nmrqpt.arrays import Array

RATES: Key = ("groups",)
# A group's rates are those of the spins within a factor of three. σ/ρ lies between −1 and ½ for two
# spins, and is less between groups, which have other neighbours too.
_LOG_RATE_SIGMA, _WITH_SPIN, _WITH_GROUP = 1.1, 0.5, 0.25
# The two σ are equal in fast tumbling, and part by about ρ in slow.
_ROE_BEYOND_NOE = 0.3
# A centre of gravity is this share of its region from the offset at which the group turns as one.
_CENTRE_SHARE = 0.03
# A step of a parameter for derivatives that are good to eight digits.
_STEP = 1e-6
# One vector is not quite a multiplet, and its line fit weighs the tube otherwise than the spins'.
# That is allowed this share of its signal, and this share of its largest one.
_OWN_SHARE, _LEAST_SHARE = 0.01, 0.01
# The lock changes a narrow line's shape by up to a tenth of its signal, and a coupling by far more.
_MODULATED = 0.2


@dataclass(frozen=True, eq=False)
class Neighbours:
    """system: the spins with the groups. signals: by nucleus, what the FIDs hold of them."""

    system: SpinSystem
    signals: Mapping[str, GroupSignals]

    @classmethod
    def of(cls, dataset: Dataset, spins: SpinSystem) -> Self:
        """The protocol's groups, where the spectra show them. A grid's fit takes none."""
        protocol = dataset.file.protocol
        if not protocol.groups or protocol.tomography:
            return cls(spins, {})
        signals = measure_groups(dataset)
        found = {n: f for s in signals.values() for n, f in zip(s.names, s.offsets_hz, strict=True)}
        frames = {nucleus: channel.header for nucleus, channel in dataset.channels.items()}
        groups = []
        for name, group in protocol.groups.items():
            typed_hz = first_offset_hz(dataset.file, frames, group.nucleus, group.shift)
            groups.append(Group(name, group.nucleus, found.get(name, typed_hz), group.count))
        return cls(replace(spins, groups=tuple(groups)), signals)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The numbers a < b of all spins and groups of which b is a group."""
        return [(a, b) for b in range(len(self.system), len(self.system.members)) for a in range(b)]

    def priors(self, rate_per_s: float = 1.0) -> dict[Key, tuple[Array, Array]]:
        """The means and σ of the `RATES`, if the spins relax at about this rate."""
        if not (count := len(self.system.groups)):
            return {}
        widths_hz = {
            name: multiplet.high_hz - multiplet.low_hz
            for signals in self.signals.values()
            for name, multiplet in zip(signals.names, signals.multiplets, strict=True)
        }
        sigmas = [_LOG_RATE_SIGMA] * (2 * count)
        sigmas += [_CENTRE_SHARE * widths_hz.get(group.name, 1e3) for group in self.system.groups]
        sigmas += [_WITH_SPIN if a < len(self.system) else _WITH_GROUP for a, _ in self.pairs]
        sigmas += [_ROE_BEYOND_NOE] * len(self.pairs)
        return {
            RATES: (np.log(rate_per_s) * (np.arange(len(sigmas)) < 2 * count), np.array(sigmas))
        }

    def rates(self, values: Array) -> tuple[Array, Array]:
        """Solomon's matrices (members, members) for one spin with one spin: along z, and across it.

        The spins' own block is zero: that is R's.
        """
        spins, count, nuclei = len(self.system), len(self.system.groups), self.system.members
        rho, r2 = np.exp(np.clip(values[: 2 * count], -30, 30)).reshape(2, -1)
        along, across = (np.diag(np.r_[np.zeros(spins), own]) for own in (rho, r2))
        for (a, b), noe, more in zip(self.pairs, *values[3 * count :].reshape(2, -1), strict=True):
            scale = rho[b - spins] if a < spins else np.sqrt(rho[a - spins] * rho[b - spins])
            along[a, b] = along[b, a] = noe * scale
            across[a, b] = across[b, a] = (noe + more) * scale * (nuclei[a] == nuclei[b])
        return along, across

    def generator(self, values: Array) -> Array:
        """(n, n): all of G that is not the spins' own."""
        groups, (along, across) = self.system.groups, self.rates(values)
        counts = np.r_[np.ones(len(self.system)), [group.count for group in groups]]
        # Each spin feels all the spins of another group, and its own rate once.
        counts = np.where(np.eye(len(counts)), 1, counts)
        moved = zip(groups, values[2 * len(groups) :], strict=False)
        turning = tuple(replace(group, offset_hz=group.offset_hz + hz) for group, hz in moved)
        return np.asarray(
            relaxation_of(self.system, along * counts, across * counts)
            + precession_of(replace(self.system, groups=turning))
        )

    def directions(self, values: Array) -> Array:
        """(values, n, n): the derivatives of `generator`."""
        steps = _STEP * np.eye(len(values))
        changes = [self.generator(values + step) - self.generator(values - step) for step in steps]
        return np.asarray(np.array(changes) / (2 * _STEP))

    def padded(self, generators: Array) -> Array:
        """(..., d², d²) → (..., n, n)."""
        more = Space.of(self.system).size - generators.shape[-1]
        return np.pad(generators, [(0, 0)] * (generators.ndim - 2) + [(0, more)] * 2)

    def numbers(self, nucleus: str) -> Array:
        """Which of the groups are measured as lines of a nucleus."""
        members = self.signals[nucleus].members if nucleus in self.signals else np.zeros(0, int)
        return np.asarray(members - len(self.system))

    def detection(self, nucleus: str) -> Array:
        """(groups, n): from a state to their amplitudes, each as large as a line of the spins."""
        space, spins = Space.of(self.system), len(self.system)
        size = np.abs(space.polarisations[self.system.members.index(nucleus)]).max()
        return np.asarray(detection(self.system)[self.numbers(nucleus)] * size / 2 ** (spins / 2))


def weights(signals: GroupSignals) -> Array:
    """(rows, groups) 1/σ of each amplitude, or zero in a series that its couplings modulate.

    Lines that turn apart by ±φ change the shape by sin φ, and the amplitude by half its square.
    """
    sizes, reshaped = np.abs(signals.table("amplitudes")), signals.table("reshaped")
    largest, used = sizes.max(axis=1, keepdims=True) + 1e-100, signals.inside.copy()
    for rows in (signals.series == label for label in np.unique(signals.series)):
        used[:, rows] &= reshaped[:, rows].max(axis=1, keepdims=True) < _MODULATED * largest
    beyond = [_OWN_SHARE * sizes, _LEAST_SHARE * largest + 0 * sizes, reshaped**2 / largest]
    return np.asarray((used / np.linalg.norm([signals.table("sigmas"), *beyond], axis=0)).T)
