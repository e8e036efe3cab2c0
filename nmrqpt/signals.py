"""Fit a completely positive generator, and the apparatus with it, to the signals themselves."""

from dataclasses import dataclass, field, replace

import numpy as np

from nmrqpt.arrays import Array, combine
from nmrqpt.data.signals import SignalData, Signals
from nmrqpt.fitting.gauss_newton import minimise
from nmrqpt.fitting.selection import Stage, check_structure, climb, f_test, resolution
from nmrqpt.inference.bootstrap import bootstrap_modes
from nmrqpt.inference.result import Fit
from nmrqpt.inference.uncertainty import error_modes
from nmrqpt.inference.verdict import p_value
from nmrqpt.lindblad import kossakowski_matrix
from nmrqpt.model.generator import Generator, Setting
from nmrqpt.model.prior import RangePrior
from nmrqpt.significance import SELECTION_LEVEL, SIGNIFICANCE
from nmrqpt.superoperators import from_real

# In a high field, what changes the total coherence order turns at the Larmor frequency and has no
# effect; and at room temperature R is symmetric to one part in 10⁴. So nothing wider is tried.
_WIDEST = "kite"
# Missing a bound by this many σ adds an eighth to the errors that rest on it.
_STRAINED = 0.5


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What is known of the generator before the fit.

    hamiltonian: (d, d) the expected H. terms: (m, d, d) its independent changes at one σ.
    axial: (c, d) twice the magnetic number of each level, for each kind of spin.
    echo: (d², d²) the real form of a refocusing pulse. The part of R that changes sign under it
        gets the range that positivity allows, in case it is not measured.
    bounds: (b, d², d²) weights such that each Σ weights ⊙ R is 0 ± 1.
    """

    hamiltonian: Array
    terms: Array
    axial: Array
    echo: Array | None = None
    bounds: Array = field(default_factory=lambda: np.zeros(0))


def fit_signals(
    signals: Signals,
    knowledge: Knowledge,
    relaxation: Array,
    hamiltonian: Array | None = None,
    structure: str = "auto",
    *,
    driven: bool = True,
    negligible_chi2: float = 0.0,
    tolerance: float = 0.01,
    give_up_chi2: float = np.inf,
    bootstrap: int = 0,
    seed: int = 0,
) -> Fit:
    """Minimise |y − f(G, u)|² + |u|² + the priors on H and R, with R completely positive.

    Args:
        signals: the measurements and their model. `docs/python.md` has a whole example.
        knowledge: the priors on H and R.
        relaxation, hamiltonian: where to start, as a real form (d², d²) and a (d, d) matrix.
        structure: as for `fit_generator`. `auto` is the narrowest that no score test rejects.
        driven: whether spin locks act during the delays, so that all of a liquid's R is measured.
            If not, `auto` tries `secular` too, beside `liquid` and `kite`, and the entries that
            only `kite` has get the error bars that the data and positivity leave to them.
        negligible_chi2: the part of a gain in χ² that errors of the model f could explain. `auto`
            leaves `liquid` only for more.
        tolerance: the fit ends when a further step promises less than this fall in χ².
        give_up_chi2: for trying another starting point. The fit ends early, unconverged and in its
            first structure, once it is plain that χ² will stay above this.
        bootstrap, seed: the number of replicas to refit, and their seed.

    Returns:
        The fit, with u in `nuisance` and its errors in `modes.nuisance`.

    Raises:
        StructureError: the structure is unknown, or too large for this dimension.

    A population that decays at 0.5 per unit of time, measured to 0.01 with a known apparatus:

    >>> class Decay:
    ...     times, count, nuisance = np.array([1.0, 2.0, 4.0]), 3, np.zeros(0)
    ...     def residuals(self, generator, nuisance):
    ...         return (np.exp(-0.5 * self.times) - np.exp(-generator[3, 3] * self.times)) / 0.01
    ...     def normal_equations(self, generator, directions, nuisance):
    ...         slope = -self.times * np.exp(-generator[3, 3] * self.times) / 0.01
    ...         jacobian = np.outer(slope, directions[:, 3, 3])
    ...         return jacobian.T @ jacobian, jacobian.T @ self.residuals(generator, nuisance)
    >>> z = np.diag([1.0, -1.0])
    >>> known = Knowledge(hamiltonian=10 * z, terms=0.1 * z[None], axial=np.array([[1, -1]]))
    >>> fit = fit_signals(Decay(), known, np.diag([0.0, 1.0, 1.0, 1.0]))
    >>> round(fit.rate("Z").value, 2), fit.rate("Z").determined, fit.rate("X").determined
    (0.5, True, False)
    """
    data = SignalData(signals)
    setting = Setting(
        resolution(data.times), knowledge.terms, knowledge.axial, knowledge.echo, driven
    )
    moved = (
        0 * knowledge.hamiltonian if hamiltonian is None else hamiltonian - knowledge.hamiltonian
    )
    terms = knowledge.terms.reshape(len(knowledge.terms), -1)
    shifts = np.linalg.lstsq(terms.T, moved.ravel())[0].real
    wide = Generator.build(
        setting,
        "liquid" if structure in ("auto", "liquid", "secular") else "symmetric",
        knowledge.hamiltonian + combine(shifts, knowledge.terms),
        kossakowski_matrix(from_real(relaxation)),
        shifts,
    )
    check_structure(structure, wide)
    start = replace(wide, nuisance=signals.nuisance)
    if structure not in ("auto", start.structure):
        start = start.as_structure(structure)
    prior = _BoundedPrior(start.as_structure("secular"), bounds=knowledge.bounds)
    stage = Stage(data, prior, minimise(data, start, prior, tolerance, give_up_chi2))
    wanted, reason = stage.minimum.chi2 <= give_up_chi2, "as requested"
    if wanted and structure == "auto":
        if not driven and _secular_suffices(stage, knowledge.bounds):
            secular = stage.minimum.generator.as_structure("secular")
            stage = Stage(data, prior, minimise(data, secular, prior, tolerance))
        stage, reason = climb(stage, ("liquid", _WIDEST), False, negligible_chi2)
    minimum, generator = stage.minimum, stage.minimum.generator
    variance = stage.variance if p_value(stage) < SIGNIFICANCE else 1.0
    errors_in = generator.structure
    if wanted and errors_in in ("secular", "liquid"):
        errors_in = "liquid" if driven or structure == "liquid" else _WIDEST
    return Fit(
        hamiltonian=generator.hamiltonian,
        matrix=generator.relaxation,
        structure=generator.structure,
        reason=reason,
        converged=minimum.converged,
        chi2=minimum.chi2,
        dof=minimum.dof,
        p_value=p_value(stage),
        times=data.times,
        residual_by_delay=np.sqrt([minimum.chi2 / data.count]),
        noise=variance**0.5,
        time_independent=None,
        notes=(),
        modes=error_modes(stage, variance, errors_in),
        replicas=bootstrap_modes(stage, variance, bootstrap, seed) if bootstrap else None,
        nuisance=generator.nuisance,
        second_order=True,
    )


def _secular_suffices(liquid: Stage, bounds: Array) -> bool:
    """Whether the rest of a liquid's R is insignificant. It is then mostly noise, and better zero.

    The test is linear about the liquid's fit, so that data which need it pay for no second fit.
    The rest is also needed if the secular part alone strains one of the caller's bounds, as it does
    under strong coupling, where it would bias T1.
    """
    secular = liquid.minimum.generator.as_structure("secular").relaxation
    if any(abs(np.vdot(weights, secular)) > _STRAINED for weights in bounds):
        return False
    narrow, wide = (liquid.score_step(structure) for structure in ("secular", "liquid"))
    return f_test(liquid.data, narrow, wide) >= SELECTION_LEVEL


@dataclass(frozen=True, eq=False)
class _BoundedPrior(RangePrior):
    """The range that positivity allows, narrowed by the caller's bounds."""

    bounds: Array = field(default_factory=lambda: np.zeros(0))

    def precision(self, generator: Generator) -> Array:
        if not len(self.bounds):
            return super().precision(generator)
        in_frame = generator.to_lab.T @ self.bounds @ generator.to_lab
        rows = np.tensordot(in_frame, generator.family.directions, ((1, 2), (1, 2)))
        return np.asarray(super().precision(generator) + rows.T @ rows)
