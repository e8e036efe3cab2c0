"""A plan in words, for the terminal and for the operator's sheet."""

import math
from collections.abc import Iterator, Sequence

from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T
from acquisition.plan.design import USEFUL_ERROR, Plan
from acquisition.plan.forecast import Forecast
from acquisition.plan.grid import best_delays_s, delay_cost
from acquisition.plan.request import Request, rounded
from acquisition.plan.scan import line_decay_s
from acquisition.plan.sheet import clock
from acquisition.plan.singlet import COUPLING_ERROR_OF_DIFFERENCE, uses_echoes
from nmrqpt import Estimate

# The worst direction of a state is then measured this many times less well than the best.
_GOOD_CONDITION = 4
# These share a probe's high-frequency coil and amplifier. All other nuclei share its X channel.
_HIGH_BAND = ("1H", "19F", "3H")


def title(request: Request) -> str:
    """The spins and the field."""
    shifts = [f"{shift:g}" for shift in request.shifts_ppm]
    spins = [
        f"{nucleus} at {_listed([shifts[k] for k in request.spins_of(nucleus)])} ppm"
        for nucleus in request.channels
    ]
    couplings = [f"J = {_listed([f'{j:g}' for j in request.j_hz])} Hz"] if request.j_hz else []
    return ", ".join([*spins, *couplings, f"{request.mhz:g} MHz"])


def facts(plan: Plan) -> list[tuple[str, str]]:
    """Labelled lines: what was assumed and chosen, and what to expect on an ordinary probe."""
    request, grid = plan.request, plan.grid
    assumed = (
        f"T1 {_values(request.t1_s)} s; T2 {_values(request.t2_s)} s; "
        f"signal-to-noise {_values(request.snr)}; 90° pulse {_values(request.p90_us)} µs"
    )
    lines = [("Assumed", assumed), ("Recovery", f"D1 {plan.scan.recovery_s:g} s after saturation")]
    lines += _on_the_molecule(request)
    if grid:
        lines.append(
            (
                "Grid",
                f"{len(grid.inputs)} inputs, {len(grid.readouts)} readouts; "
                f"{'refocused' if grid.refocus else 'free'} delays of "
                f"{', '.join(f'{t:g}' for t in grid.delays_s)} s",
            )
        )
    return [*lines, ("Time", clock(plan.duration_s)), *expectations(request, plan.forecast)]


def _on_the_molecule(request: Request) -> Iterator[tuple[str, str]]:
    if request.is_nearly_equivalent:
        way = "M2S, with composite pulses" if uses_echoes(request) else "SLIC"
        within_hz = COUPLING_ERROR_OF_DIFFERENCE * request.difference_hz(0, 1)
        yield "Singlet order", f"by {way}; the trial checks that J is right to {within_hz:.2g} Hz"
    if request.neighbours:
        each = zip(request.neighbour_names, request.neighbours, strict=True)
        texts = [f"{name} {ppm:g} ppm{f' ({n} spins)' * (n > 1)}" for name, (ppm, n) in each]
        yield "Neighbours", f"{', '.join(texts)}; the forecast leaves their rates out"
    if request.decoupled:
        limits = {n: f"{_largest_noe(request, n):.2g}" for n in request.channels}
        yield (
            "NOE",
            f"multiplies a signal by a factor between 1 and {_by_name(limits)}, which is fitted; "
            "the signal-to-noise above is taken to include it",
        )


def _largest_noe(request: Request, nucleus: str) -> float:
    """1 + γ_S/(2 γ_I), for purely dipolar relaxation in a small molecule."""
    assert request.decoupled
    return 1 + GYROMAGNETIC_MHZ_PER_T[request.decoupled[0]] / GYROMAGNETIC_MHZ_PER_T[nucleus] / 2


def expectations(request: Request, forecast: Forecast) -> list[tuple[str, str]]:
    """Labelled lines with the error bars to expect."""
    error = f"± {_percent(forecast.relaxation_error)}"
    if forecast.blind_directions:
        count = forecast.blind_directions
        error += f", without {count} unmeasured {'combination' if count == 1 else 'combinations'}"
    lines = [
        ("Expected R", error),
        ("Expected T1", _relative(forecast.t1_s)),
        ("Expected T2", _relative(forecast.t2_s)),
    ]
    if forecast.cross_relaxation_per_s:
        errors = {
            name: f"± {e.sigma:.2g} /s" for name, e in forecast.cross_relaxation_per_s.items()
        }
        lines.append(("Expected σ", f"{_by_name(errors)} (cross-relaxation)"))
    for name, likely in forecast.singlet_lifetime_s.items():
        cases = [
            f"± {_percent(e.sigma / e.value)} if it is {rounded(e.value, 2):g} s"
            for e in (likely, forecast.long_singlet_lifetime_s.get(name))
            if e is not None
        ]
        if name in forecast.long_singlet_lifetime_s:
            # The slow rate's own error no longer changes, so its share grows with the lifetime.
            cases.append("and in proportion if longer")
        pair = f" of {name}" if len(request) > 2 else ""
        lines.append((f"Expected singlet lifetime{pair}", ", ".join(cases)))
    return lines


def warnings(plan: Plan) -> tuple[str, ...]:
    """What the user should know before spending the magnet time."""
    return (
        *on_channels(plan.request),
        *_on_noe(plan.request),
        *_on_time(plan),
        *_on_grid(plan),
        *_on_accuracy(plan),
    )


def on_channels(request: Request) -> Iterator[str]:
    """A warning for nuclei that the usual probe, with one ¹H and one X coil, cannot both pulse."""
    pulsed = [*request.channels, *(request.decoupled or ())[:1]]
    high = [nucleus for nucleus in pulsed if nucleus in _HIGH_BAND]
    low = [nucleus for nucleus in pulsed if nucleus not in _HIGH_BAND]
    for nuclei, need in (
        (high, "a coil that is tuned to both, or a broadband coil that reaches 19F"),
        (low, "a probe with a tuned channel for each; a broadband probe has only one"),
    ):
        if len(nuclei) > 1:
            yield (
                f"The plan pulses {_listed(nuclei)} together. That needs {need}, and usually "
                "filters between the channels. Check the probe and the routing before you set up."
            )


def _on_noe(request: Request) -> Iterator[str]:
    for nucleus in request.channels if request.decoupled else ():
        if _largest_noe(request, nucleus) < 0:
            yield (
                f"The NOE on {nucleus} is negative, and can cancel its signal. Check that a "
                "spectrum with decoupling throughout shows every spin."
            )


def _on_time(plan: Plan) -> Iterator[str]:
    request = plan.request
    if request.minutes is None:
        return
    if plan.duration_s > 60 * request.minutes:
        options = {
            "--checks none": bool(plan.checks),
            "fewer --scans": (request.scans or 1) > 1,
            "a shorter --recycle": request.recycle_s is not None,
            "leaving out --delays and --free-delays": plan.grid is not None,
        }
        remedies = [words for words, applies in options.items() if applies]
        yield (
            f"--minutes {request.minutes:g} is too short. This is the smallest plan that works, "
            f"and takes {clock(plan.duration_s)}."
            + (f" It gets shorter with {_listed(remedies, 'or')}." if remedies else "")
        )
    elif plan.duration_s < 0.8 * 60 * request.minutes:
        yield "The plan has as many rows as a protocol can hold. More --scans would fill the time."


def _on_grid(plan: Plan) -> Iterator[str]:
    request, grid, recovery_s = plan.request, plan.grid, plan.scan.recovery_s
    if grid is None:
        return
    if max(grid.condition_numbers) > _GOOD_CONDITION:
        yield (
            "The grid's inputs and readouts have a condition number of "
            f"{max(grid.condition_numbers):.1f}, because the lines are barely resolved or strongly "
            "coupled. The error bars allow for that."
        )
    best = delay_cost(request, best_delays_s(request, recovery_s), recovery_s)
    # The cost is a variance, so four times as much doubles the error bars.
    if delay_cost(request, grid.delays_s, recovery_s) > 4 * best:
        yield (
            "These delays suit this T1 and T2 badly: with --delays optimal, the grid would measure "
            "them more than twice as well."
        )
    if not grid.refocus:
        yield (
            "Free delays see the magnet's inhomogeneity: the grid's coherences will decay with "
            "T2*, and will not match echoes unless the lines have their natural width."
        )


def _on_accuracy(plan: Plan) -> Iterator[str]:
    request = plan.request
    for (a, b), j_hz in request.pairs.items():
        width_hz = max(1 / (math.pi * line_decay_s(request, request.nuclei[k])) for k in (a, b))
        if 0 < abs(j_hz) < width_hz:
            yield (
                f"The coupling of {request.names[a]} and {request.names[b]} is below the line "
                f"width of about {width_hz:.2g} Hz, so the results depend on the lines' shape. "
                "Shim well."
            )
    if plan.forecast.relaxation_error > USEFUL_ERROR:
        yield (
            f"R as a whole will be known to {_percent(plan.forecast.relaxation_error)} only. "
            "The results mark the entries that are not determined."
        )


def _relative(estimates: dict[str, Estimate]) -> str:
    return _by_name({name: f"± {_percent(e.sigma / e.value)}" for name, e in estimates.items()})


def _by_name(texts: dict[str, str]) -> str:
    if len(texts) == 1:
        return next(iter(texts.values()))
    return ", ".join(f"{name} {text}" for name, text in texts.items())


def _percent(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 0.0995 else f"{100 * share:#.2g} %"


def _values(values: Sequence[float]) -> str:
    return ", ".join(f"{value:g}" for value in (values if len(set(values)) > 1 else values[:1]))


def _listed(words: Sequence[str], conjunction: str = "and") -> str:
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else words[0]
