"""The rows of `experiments` as measured points on the fitted model's curves, for the reports."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebpts1, chebval

from acquisition.generator.apparatus import start_key
from acquisition.generator.fit import Relaxation
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.normal import normal_form
from acquisition.physics.row import Row
from acquisition.physics.schedule import Schedule
from acquisition.physics.sequence import RF, Pulse, Repeat
from acquisition.physics.spread import is_locked
from acquisition.results.families import Family, families, recovery
from acquisition.results.model import Curve, FittedCurve
from nmrqpt.arrays import Array

# A curve is a polynomial through replays at these points of its span, which runs from −1 to 1.
# Seven follow five decay times to 0.1 %.
_NODES, _DRAWN = chebpts1(7), np.linspace(-1, 1, 20)
# Of the shortest and the longest time. A single row then has a curve too, and is at no node of it.
_SPAN = 0.75, 1.1
# The polynomial must meet the model at the rows' own times within half a marker of the plot, or is
# not used. Imperfect pulses leave a ripple of about half this on an echo.
_TOLERANCE = 0.02
# Keeps the replays within a few evaluations of the fit. Three spins have hundreds of families.
_MOST_REPLAYED = 80
# A spin whose fitted signal stays within this many error bars of zero has no curve to show.
_VISIBLE_SIGMAS = 5
# Of a curve's largest signal. It only chooses between two true ways of drawing the same rows.
_SMALL_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class _Members:
    """A family's m rows. Amplitudes have 2L entries, as in `Solution`.

    fitted, residuals: (m, 2L). transfer: (m, 2L, 2L), from amplitudes to the residuals' units.
    replayed: (nodes, 2L), the model at `_NODES` of `span_s`; None if it was not replayed.
    """

    times_s: Array
    fitted: Array
    residuals: Array
    transfer: Array
    span_s: tuple[float, float]
    replayed: Array | None


def fitted_curves(relaxation: Relaxation) -> list[FittedCurve]:
    """A curve for each family of rows and each spin that shows in it, in the order of the rows.

    A signal is the size of a spin's line amplitudes along the pattern that the model predicts for
    them, so that antiphase signal counts too. Equilibrium after a 90° pulse has the signal 1.
    """
    rows, used = relaxation.apparatus.rows, relaxation.used
    found = families({k: row for k, row in enumerate(rows) if row.receiver and used[k]})
    times_s = {family: [family.time_s(rows[k]) for k in own] for family, own in found.items()}
    spans = {f: (_SPAN[0] * min(own), _SPAN[1] * max(own)) for f, own in times_s.items()}
    smooth = [f for f in found if max(times_s[f]) > 0 and not isinstance(f.step, Repeat)]
    chosen = sorted(smooth, key=lambda family: -len(found[family]))[:_MOST_REPLAYED]
    replays = [
        family.like(rows[found[family][0]], t)
        for family in chosen
        for t in _times(_NODES, spans[family])
    ]
    amplitudes = _replay(relaxation, replays).reshape(-1, len(_NODES), 2 * relaxation.model.lines)
    replayed = dict(zip(chosen, amplitudes, strict=True))

    solution = relaxation.solution
    multiplets, curves = list(_multiplets(relaxation)), []
    for family, own in found.items():
        first = rows[own[0]]
        label = _label(relaxation, family, first)
        numbers = [rows[k].number for k in own if rows[k].expno == first.expno]
        members = _Members(
            np.array(times_s[family]),
            solution.own[own],
            solution.residuals[own],
            solution.transfer[own],
            spans[family],
            replayed.get(family),
        )
        for nucleus, spin, lines, unit in multiplets:
            if nucleus == first.nucleus and (pair := _curve(members, lines, unit)):
                curves.append(
                    FittedCurve(
                        label=label,
                        expno=first.expno,
                        rows=numbers,
                        spin=spin,
                        points=pair[0],
                        fitted=pair[1],
                    )
                )
    return curves


def _label(relaxation: Relaxation, family: Family, member: Row) -> str:
    step, system = family.step, relaxation.apparatus.system
    if isinstance(step, RF):
        everyone = range(len(system.members))
        nuclei = {system.members[k]: f for f in step.fields for k in f.spins or everyone}
        what = "spin lock" if is_locked(normal_form(member.steps)) else "nutation"
        return f"{abs(step.fields[0].field_hz):.4g} Hz {what} on {' and '.join(nuclei)}"
    if isinstance(step, Repeat):
        return "Pulse train"
    if family.varied == (recovery(member),):
        return "Recovery from saturation"
    return "Echo" if family.is_echo else "Free delay"


def _times(places: Array, span_s: tuple[float, float]) -> Array:
    return np.asarray(np.interp(places, (-1, 1), span_s))


def _replay(relaxation: Relaxation, rows: list[Row]) -> Array:
    """(rows, 2L): the fitted model's line amplitudes for rows that were never acquired."""
    model, nuisance = relaxation.model, relaxation.fit.nuisance
    if not rows:
        return np.empty((0, 2 * model.lines))
    starts = list(dict.fromkeys(map(start_key, rows)))
    states = np.transpose([model.apparatus.start(key, nuisance) for key in starts])
    columns = [starts.index(start_key(row)) for row in rows]
    schedule = Schedule.of(model.apparatus.system, rows, columns, model.detectors, model.brief_s)
    return schedule.signals(model.evolutions(relaxation.generator, nuisance), states)


def _multiplets(relaxation: Relaxation) -> Iterator[tuple[str, str, Array, float]]:
    """Each observed spin's nucleus and name, a mask (2L,) of its lines, and their unit signal."""
    system, model = relaxation.system, relaxation.model
    excited = Dynamics(system).evolve([Pulse(90)], system.equilibrium)
    for nucleus, receiver in model.apparatus.receivers.items():
        spins = system.spins_of(nucleus)
        owners = receiver.lines.gradient[receiver.visible][:, list(spins)].argmax(axis=1)
        for place, spin in enumerate(spins):
            own = owners == place
            if unit := float(np.linalg.norm(receiver.detection[own] @ excited)):
                lines = np.tile(np.pad(own, (0, model.lines - len(own))), 2)
                yield nucleus, system.names[spin], lines, unit
        neighbours = model.apparatus.neighbours
        for place, row in enumerate(neighbours.detection(nucleus)):
            lines = np.tile(np.arange(model.lines) == len(owners) + place, 2)
            # In its own nucleus's units, a group's equilibrium is as large as a spin's.
            unit = float(np.abs(row).max() * abs(system.relative_gammas[spins[0]]))
            yield nucleus, neighbours.signals[nucleus].names[place], lines, unit


def _common_pattern(fitted: Array, times_s: Array) -> Array | None:
    """(2L,) the unit pattern of the largest of the rows (m, 2L), if all are nearly multiples of it.

    Its sign makes the last signal that shows positive, as at the end of an inversion recovery.
    """
    sizes = np.linalg.norm(fitted, axis=1)
    pattern, small = fitted[sizes.argmax()] / sizes.max(), _SMALL_SHARE * sizes.max()
    along = fitted @ pattern
    if (sizes - np.abs(along)).max() > small:
        return None
    last = np.where(np.abs(along) > small, times_s, -1).argmax()
    return np.asarray(pattern * np.sign(along[last]))


def _curve(members: _Members, lines: Array, unit: float) -> tuple[Curve, Curve] | None:
    """One spin's measured points and fitted curve; None if it shows no signal.

    One pattern for all rows keeps the signal's sign. Where the pattern turns with time, as in an
    echo of coupled spins, each row's own is tried. Where the model still changes too fast for a
    polynomial, only its values at the rows' own times are given.
    """
    fitted, times_s = members.fitted * lines / unit, members.times_s
    sizes = np.linalg.norm(fitted, axis=1)
    if not sizes.all():
        return None
    patterns, signals = fitted / sizes[:, None], sizes
    curve_s, curve = times_s, sizes
    if members.replayed is not None:
        replayed = members.replayed * lines / unit
        places = np.interp(times_s, members.span_s, (-1, 1))
        candidates = [(patterns, np.linalg.norm(replayed, axis=1))]
        if (common := _common_pattern(fitted, times_s)) is not None:
            candidates.insert(0, (np.broadcast_to(common, fitted.shape), replayed @ common))
        for candidate, at_nodes in candidates:
            at_rows = np.sum(fitted * candidate, axis=1)
            polynomial = chebfit(_NODES, at_nodes, len(_NODES) - 1)
            if np.abs(chebval(places, polynomial) - at_rows).max() < _TOLERANCE:
                patterns, signals = candidate, at_rows
                curve_s = np.concatenate([times_s, _times(_DRAWN, members.span_s)])
                curve = np.concatenate([at_rows, chebval(_DRAWN, polynomial)])
                break
    # Least squares for the one number by which each row's amplitudes move along its pattern.
    responses = unit * (members.transfer @ patterns[..., None])[..., 0]
    variances = 1 / np.maximum(np.sum(responses**2, axis=1), 1e-100)
    measured = signals + variances * np.sum(responses * members.residuals, axis=1)
    sigma = float(np.sqrt(variances.mean()))
    if np.abs(signals).max() < _VISIBLE_SIGMAS * sigma:
        return None
    curve_s, firsts = np.unique(curve_s, return_index=True)
    return (
        Curve(times_s=times_s.tolist(), signal=measured.tolist(), sigma=sigma),
        Curve(times_s=curve_s.tolist(), signal=curve[firsts].tolist()),
    )
