"""The grid as the paper sees it: states and propagators, read with a given calibration."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from acquisition.generator.joint import JointData
from acquisition.generator.model import Model
from acquisition.physics.replay import replay
from acquisition.tomography.states import States, propagators, reconstruct_states
from nmrqpt.arrays import Array


def read_states(data: JointData, grid: Array, generator: Array, nuisance: Array) -> States:
    """The states, through the readouts as the sample feels them on average.

    grid: (delays, inputs, readouts), each FID's place among its nucleus's rows. The first of
    those rows are the reference, whose steps are the readouts.
    """
    model, count = data.model, grid.shape[2]
    firsts = np.array([span.start for span in model.rows_of.values()])
    rows = np.concatenate([grid + first for first in firsts], axis=2)
    readouts = model.schedule((firsts[:, None] + np.arange(count)).ravel())
    maps = readouts.maps(model.evolutions(generator, nuisance))
    designs = (data.overlaps @ model.receiving(nuisance))[rows] @ maps
    shape = (*grid.shape[:2], -1)
    return reconstruct_states(
        data.coordinates[rows].reshape(shape), designs.reshape(*shape, len(generator))
    )


def delay_maps(model: Model, grid: Array, generator: Array, nuisance: Array) -> Array:
    """(delays + 1, d², d²): each delay of the grid with its refocusing, averaged over the sample;
    and last the refocusing alone."""
    rows, identity = model.apparatus.rows, np.eye(len(generator))
    evolution = model.evolutions(generator, nuisance)[rows[0].shifts_hz]
    waits = [rows[k].steps[: len(rows[k].steps) - len(rows[0].steps)] for k in grid[:, 0, 0]]
    waits.append(waits[0][1:-1])
    return np.array([replay(evolution, identity, steps, [()], identity).signal for steps in waits])


@dataclass(frozen=True, eq=False)
class Grid:
    """The tomography after the fit. States have no entry for the identity.

    inputs: (K, n) and fitted: (M, K, n), as the joint fit has them.
    propagators: (M, d², d²) real forms that map ρ − ρeq, from the measured states.
    echo: (n, n) the refocusing pulse, averaged over the sample; the identity if there is none.
    """

    tomography: States
    inputs: Array
    fitted: Array
    propagators: Array
    echo: Array

    @classmethod
    def of(
        cls, tomography: States, inputs: Array, maps: Array, equilibrium: Array, direct: Array
    ) -> Self:
        """maps: from `delay_maps`. direct: (M,), the delays at which the states are the inputs.

        With an echo, or without a zero delay, there are none, and the fitted inputs stand in.
        """
        maps, echo = maps[:-1], maps[-1, 1:, 1:]
        fitted = (maps[:, 1:] @ np.insert(inputs, 0, 1, axis=1).T).swapaxes(1, 2)
        states = np.where(tomography.whole[..., None], tomography.states, fitted)
        starts = states[direct].mean(axis=0) if direct.any() else inputs
        outputs = states - (maps @ equilibrium)[:, None, 1:]
        return cls(tomography, inputs, fitted, propagators(starts - equilibrium[1:], outputs), echo)
