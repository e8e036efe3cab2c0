"""The errors of preparation and readout, as a fit reports them."""

from dataclasses import dataclass, field, replace

import numpy as np

from nmrqpt.arrays import Array, inverse_root
from nmrqpt.fitting.spam_selection import Choice
from nmrqpt.inference.estimate import ErrorModes, Estimate
from nmrqpt.inference.uncertainty import modes_along
from nmrqpt.model.spam import SpamModel, probes, slopes

# Flips that the test overlooks are those that noise has made look smaller. With this factor on
# their estimate, a 95 % interval covers 92 to 98 % whatever their size, as long as fitting them
# would widen it by no more than a third (by simulation of two normal variables).
_OVERLOOKED = 1.3


@dataclass(frozen=True, eq=False)
class Spam:
    """Errors of state preparation and measurement: `Fit.spam`.

    Each probability is a mean over the axes X, Y and Z, with one estimate for each qubit. If no
    errors were fitted, the estimates are those that the test for them found. Noise that takes one
    beyond 0 or 1 is cut off there.

    parts: what was fitted, out of "flips", "axes" and "crosstalk"; empty if nothing was.
    total: the probability of a wrong outcome at zero delay, from either cause.
    preparation: that of preparing the opposite state.
    zero_read_as_one, one_read_as_zero: those of the readout. Only `total` is free of the gauge;
        the other three are not `determined` where the gauge sets most of their error bars.
    gauge: (d², d²) True for each entry of `Fit.matrix` whose error bar is mostly the gauge.
    """

    parts: tuple[str, ...]
    total: tuple[Estimate, ...]
    preparation: tuple[Estimate, ...]
    zero_read_as_one: tuple[Estimate, ...]
    one_read_as_zero: tuple[Estimate, ...]
    gauge: Array = field(repr=False)
    model: SpamModel = field(repr=False)
    parameters: Array = field(repr=False)

    @property
    def summary(self) -> str:
        """What was fitted, and the probability of a wrong outcome at zero delay."""
        totals = ", ".join(f"{100 * x.value:z.2f} ± {100 * x.sigma:.2f} %" for x in self.total)
        fitted = " and ".join(self.parts) or "none"
        return f"{fitted} fitted; wrong outcomes at zero delay: {totals}"


def spam_report(choice: Choice, modes: ErrorModes, variance: float) -> Spam:
    """The SPAM of a finished fit, whose error modes are `modes`."""
    fitted, parameters = choice.data.spam, choice.stage.minimum.generator.nuisance
    if fitted.parts and modes.nuisance is not None:
        model, point, changes = fitted, parameters, modes.nuisance
        # With covariance Σ and a unit prior on θ, the prior's share of var f is Σⱼ cov(f, θⱼ)².
        by_gauge = np.sum(np.tensordot(changes, modes.relaxation, (0, 0)) ** 2, axis=0)
        gauge = 2 * by_gauge > np.sum(modes.relaxation**2, axis=0) + 1e-300
        gauge[0] = False
    else:
        model = choice.flip_test.model
        curvature, slope = choice.flip_test.expansion.system(variance)
        root = inverse_root(curvature)
        point, changes = (root @ slope @ root)[-model.size :], root[:, -model.size :]
        gauge = np.zeros(modes.relaxation.shape[1:], dtype=bool)
    values = model.error_rates(point)
    along_modes = np.tensordot(changes, slopes(model.error_rates(probes(point))), 1)
    sigma = np.linalg.norm(along_modes, axis=0)
    ranged = np.minimum(np.linalg.norm(np.tensordot(changes, along_modes, (0, 0)), axis=0), sigma)
    preparation, zero_as_one, one_as_zero, total = (
        tuple(
            _probability(value, whole, part)
            for value, whole, part in zip(*(x[:, k].tolist() for x in (values, sigma, ranged)))  # noqa: B905
        )
        for k in range(4)
    )
    return Spam(
        fitted.parts, total, preparation, zero_as_one, one_as_zero, gauge, fitted, parameters
    )


def _probability(value: float, sigma: float, sigma_range: float) -> Estimate:
    """The estimate within [0, 1], over which no distribution has a σ above ½."""
    determined = 2 * sigma_range**2 <= sigma**2 < 0.25
    return Estimate(min(max(value, 0.0), 1.0), min(sigma, 0.5), min(sigma_range, 0.5), determined)


def with_overlooked_flips(choice: Choice, modes: ErrorModes, variance: float) -> ErrorModes:
    """The error modes of a fit without SPAM, and one more: how far fitting flips would move it.

    Flips too small for the test to find still bias the rates by a σ or two. This mode is an
    estimate of that bias, and is small if the data show no sign of any.
    """
    narrow, wide = choice.stage.minimum.expansion, choice.flip_test.expansion
    before, after = (np.linalg.solve(*each.system(variance)) for each in (narrow, wide))
    step = _OVERLOOKED * (after[: len(before)] - before)
    shift = modes_along(narrow.generator, step[None], np.zeros(1))
    return replace(ErrorModes.joined([modes, shift]), nuisance=None)
