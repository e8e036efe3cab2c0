"""One part of the sample on its own, for simulations and for the design of sequences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from acquisition.physics.ensemble import Channel, Ensemble
from acquisition.physics.evolution import Evolution, toward_equilibrium
from acquisition.physics.sequence import Step
from acquisition.physics.spins import SpinSystem
from nmrqpt.arrays import Array
from nmrqpt.superoperators import precession


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The forward model for an ensemble of one member.

    relaxation: the real form (d², d²) of R, or None for none.
    flip_scales, senses: by nucleus; 1 where not given.
    """

    system: SpinSystem
    relaxation: Array | None = None
    flip_scales: Mapping[str, float] = field(default_factory=dict)
    senses: Mapping[str, int] = field(default_factory=dict)

    @cached_property
    def _evolution(self) -> Evolution:
        free = precession(self.system.hamiltonian)
        channels = {
            nucleus: Channel(self.flip_scales.get(nucleus, 1.0), sense=self.senses.get(nucleus, 1))
            for nucleus in self.system.channels
        }
        relaxation = 0 if self.relaxation is None else self.relaxation
        return Evolution(self.system, free + relaxation, Ensemble(channels=channels))

    @property
    def generator(self) -> Array:
        """G of dx/dt = −Gx, whose first column pulls the state toward equilibrium."""
        return toward_equilibrium(self._evolution.free, self.system.equilibrium)

    def propagator(self, steps: Sequence[Step]) -> Array:
        """(d², d²) for the steps in time order."""
        return self.evolve(steps, np.eye(4 ** len(self.system)))

    def evolve(self, steps: Sequence[Step], state: Array) -> Array:
        """A state (d²,) after the steps."""
        for step in steps:
            for factor in self._evolution.factors(step):
                state = factor.value[0] @ state
        return state
