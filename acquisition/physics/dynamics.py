"""One part of the sample on its own, for simulations and for the design of sequences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from acquisition.physics.ensemble import Channel, Ensemble
from acquisition.physics.evolution import Evolution, toward_equilibrium
from acquisition.physics.gradients import with_pathways
from acquisition.physics.normal import normal_form
from acquisition.physics.sequence import Lock, Repeat, Step
from acquisition.physics.spins import SpinSystem
from acquisition.physics.stretches import Stretch
from nmrqpt.arrays import Array
from nmrqpt.superoperators import precession


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The forward model for an ensemble of one member. Only a `Lock` dephases what nutates.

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

    @cached_property
    def _exact(self) -> Evolution:
        ensemble = replace(self._evolution.ensemble, resolved_rad=np.inf)
        return replace(self._evolution, ensemble=ensemble)

    @property
    def generator(self) -> Array:
        """G of dx/dt = −Gx, whose first column pulls the state toward equilibrium."""
        return toward_equilibrium(self._evolution.free, self.system.equilibrium)

    def propagator(self, steps: Sequence[Step]) -> Array:
        """(d², d²) for the steps in time order."""
        return self.evolve(steps, np.eye(4 ** len(self.system)))

    def evolve(self, steps: Sequence[Step], state: Array) -> Array:
        """A state (d²,) after the steps."""
        for step in with_pathways(tuple(steps), self._evolution.space):
            if isinstance(step, Repeat):
                state = np.linalg.matrix_power(self.propagator(step.steps), step.count) @ state
            else:
                evolution = self._evolution if isinstance(step, Lock) else self._exact
                matrix = evolution.of_stretch(Stretch.of(normal_form((step,)))).value[0]
                parts = state.reshape(-1, matrix.shape[1], *state.shape[1:2] or (1,))
                state = (matrix @ parts).reshape(-1, *state.shape[1:])
        return state
