"""The least-squares problem of the joint fit, as `nmrqpt.fit_signals` takes it.

Row r has coordinates yᵣ = Oᵣ aᵣ + unit noise, for its line amplitudes aᵣ. The grid's inputs enter
linearly, so they are solved for at every G and u and never become parameters of the core
(variable projection: Golub and Pereyra, SIAM J. Numer. Anal. 10, 413, 1973).

Throughout this folder, G = i[H, ·] + R is the generator, and u are the apparatus's parameters in
units of their prior σ. L counts the lines, K the grid's inputs and J the values of B1; d is the
dimension of the spins' Hilbert space.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from acquisition.generator.model import Model
from acquisition.physics.sequence import duration_s
from acquisition.tomography.states import STATE_SIGMA
from nmrqpt.arrays import Array

# A direction that the line fit sees this much more weakly than the best is no measurement.
_UNSEEN = 1e-4


@dataclass(frozen=True, eq=False)
class Solution:
    """The model at one G and u, with the best inputs.

    own: (rows, 2L) the spins' amplitudes. residuals: (rows, 2L) whitened, measured − predicted.
    transfer: (rows, 2L, 2L) from `own` to coordinates.
    inputs: (K, d² − 1) at the mean B1. effects: (K, e) their change with B1, in units of its prior.
    states: the model's table of starting states, with those inputs.
    design: (K, rows of each × 2L, d² − 1 + e), the coordinates' derivatives by both, and
    covariances: (K, d² − 1 + e, ·) of both, at this G and u.
    """

    own: Array
    residuals: Array
    transfer: Array
    inputs: Array
    effects: Array
    states: Array
    design: Array
    covariances: Array


@dataclass(frozen=True, eq=False)
class JointData:
    """coordinates: (rows, 2L). overlaps: (rows, 2L, 2L). ranks: (rows,) the numbers each measures.

    nuisance: (q,) the u to start from.
    input_sizes: (K,) the prior σ of each coefficient of an input's derivative by the relative B1.
        With None, the inputs are the same throughout the tube.
    """

    model: Model
    coordinates: Array
    overlaps: Array
    ranks: Array
    nuisance: Array
    input_sizes: Array | None = None
    _latest: dict[bytes, Solution] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def times(self) -> Array:
        """(1,) the longest step of any row, or of a grid its longest delay."""
        sequences = {row.steps: row for row in self.model.apparatus.rows}.values()
        lengths = (
            sum(map(duration_s, row.steps))
            if row.start == "input"
            else max(map(duration_s, row.steps), default=0)
            for row in sequences
        )
        return np.array([max(max(lengths), 1e-6)])

    @classmethod
    def of(cls, model: Model, coordinates: Array, overlaps: Array) -> Self:
        """With every u at the mean of its prior."""
        squares = np.linalg.eigvalsh(overlaps.swapaxes(1, 2) @ overlaps)
        ranks = np.sum(squares > _UNSEEN**2 * squares[:, -1:], axis=1)
        return cls(
            model, coordinates, overlaps, ranks, np.zeros(len(model.apparatus.parameters.scales))
        )

    @cached_property
    def count(self) -> int:
        """The numbers measured, less those that the inputs take."""
        size = 4 ** len(self.model.apparatus.system) - 1
        taken = np.minimum(self.ranks[self.model.by_input].sum(axis=1), size).sum()
        return int(self.ranks.sum() - taken)

    def whitened(self, whiteners: Array, corrections: Array | float = 0.0) -> Self:
        """With `corrections` taken from the coordinates, and each row then times its whitener."""
        coordinates = (whiteners @ (self.coordinates - corrections)[..., None])[..., 0]
        return replace(self, coordinates=coordinates, overlaps=whiteners @ self.overlaps)

    def solve(self, generator: Array, nuisance: Array) -> Solution:
        """The prediction for G (d², d²) and u (q,)."""
        if (key := generator.tobytes() + nuisance.tobytes()) not in self._latest:
            self._latest.clear()
            self._latest[key] = self._solve(generator, nuisance)
        return self._latest[key]

    def _solve(self, generator: Array, nuisance: Array) -> Solution:
        model, size = self.model, len(generator) - 1
        evolutions, grid = model.evolutions(generator, nuisance), model.by_input
        transfer = self.overlaps @ model.receiving(nuisance)
        own = np.empty(self.coordinates.shape)
        states = model.states(nuisance, np.zeros((0, size)))
        own[model.others] = model.schedule(model.others).signals(evolutions, states)
        amounts, design, covariances, members = (
            np.zeros((0, size)),
            np.zeros(0),
            np.zeros(0),
            np.zeros((0, size)),
        )
        if grid.size:
            terms = self._input_terms(evolutions.ensemble.b1_offsets)
            # Every input meets the same delays and readouts, in the same order.
            maps = model.schedule(grid[0]).maps(evolutions, terms)
            constant, linear = maps[:, :, 0, :1], maps[..., 1:].reshape(*maps.shape[:2], -1)
            scales = np.ones((len(grid), len(terms), size))
            scales[:, 1:] = 0 if self.input_sizes is None else self.input_sizes[:, None, None]
            targets = (self.coordinates[grid, :, None] - transfer[grid] @ constant).reshape(
                len(grid), -1, 1
            )
            design = (transfer[grid] @ linear).reshape(len(grid), -1, linear.shape[2])
            design *= scales.reshape(len(grid), 1, -1)
            precision = np.where(np.arange(design.shape[2]) < size, STATE_SIGMA**-2, 1.0)
            covariances = np.linalg.inv(design.swapaxes(1, 2) @ design + np.diag(precision))
            amounts = (covariances @ (design.swapaxes(1, 2) @ targets))[..., 0]
            parts = amounts.reshape(scales.shape) * scales
            own[grid] = constant[..., 0] + np.tensordot(
                parts.reshape(len(grid), -1), linear, (1, 2)
            )
            members = np.tensordot(terms, parts, (0, 1)) if len(terms) > 1 else parts[:, 0]
        residuals = self.coordinates - (transfer @ own[..., None])[..., 0]
        states = model.states(nuisance, members)
        inputs, effects = amounts[:, :size], amounts[:, size:]
        return Solution(own, residuals, transfer, inputs, effects, states, design, covariances)

    def _input_terms(self, b1_offsets: Array) -> Array:
        """(terms, J): an input is the sum of these functions of B1, each times a state."""
        return np.array(
            [b1_offsets**0] if self.input_sizes is None else [b1_offsets**0, b1_offsets]
        )

    def residuals(self, generator: Array, nuisance: Array) -> Array:
        """Every row's whitened residuals, then `Solution.effects`, whose squares are their prior's
        part of χ²."""
        solution = self.solve(generator, nuisance)
        return np.append(solution.residuals, solution.effects)

    def normal_equations(
        self, generator: Array, directions: Array, nuisance: Array, extra: Array | None = None
    ) -> tuple[Array, Array]:
        """JᵀJ and Jᵀr with the inputs projected out: by the directions of G, then by u.

        extra: (rows, 2L, k) further changes of the spins' own amplitudes, for k last columns.
        """
        model, solution = self.model, self.solve(generator, nuisance)
        evolutions = model.evolutions(generator, nuisance, directions)
        extra = np.zeros((*solution.own.shape, 0)) if extra is None else extra
        first = len(directions) + len(nuisance)
        size = first + extra.shape[2]
        fisher, slope = np.zeros((size, size)), np.zeros(size)
        for batch in model.batches():
            rows = batch.rows
            by_spins, spin_places = model.spin_jacobian(batch, evolutions, solution.states)
            by_receivers, receiver_places = model.receiver_jacobian(
                rows, solution.own[rows], nuisance
            )
            parts = [
                solution.transfer[rows] @ by_spins,
                self.overlaps[rows] @ by_receivers,
                solution.transfer[rows] @ extra[rows],
            ]
            places = np.r_[spin_places, len(directions) + receiver_places, first:size]
            jacobian = np.concatenate(parts, axis=2).reshape(-1, len(places))
            curvature = jacobian.T @ jacobian
            if len(batch.inputs):
                each = jacobian.reshape(len(batch.inputs), -1, len(places))
                coupling = solution.design[batch.inputs].swapaxes(1, 2) @ each
                absorbed = solution.covariances[batch.inputs] @ coupling
                curvature -= coupling.reshape(-1, len(places)).T @ absorbed.reshape(-1, len(places))
            fisher[np.ix_(places, places)] += (curvature + curvature.T) / 2
            slope[places] += solution.residuals[rows].ravel() @ jacobian
        return fisher, slope

    def resampled(
        self, generator: Array, nuisance: Array, noise: float, rng: np.random.Generator
    ) -> Self:
        """The fitted coordinates with fresh noise."""
        fitted = self.coordinates - self.solve(generator, nuisance).residuals
        return replace(self, coordinates=fitted + rng.normal(0, noise, fitted.shape))
