"""Why the spins relax: each mechanism's share, and what follows for the molecule."""

from collections.abc import Iterator
from math import hypot

import numpy as np

from acquisition.report.blocks import Alert, Block, Cell, Figure, Number, Shares, Table, Text
from acquisition.report.cells import BOUND_SIGMAS, lifetime, number
from acquisition.results.mechanisms import Budget, Contribution, Mechanisms
from acquisition.results.model import Summary
from acquisition.results.store import Results
from nmrqpt import Estimate

_MEANINGS = (
    "Random fields stand for all that acts on one spin at a time: chemical shift anisotropy (CSA), "
    "spin rotation, dissolved oxygen, and the dipoles of the solvent and of other spins. No "
    "measurement at one field tells these apart. Extra dephasing is what slow motion or exchange "
    "adds to 1/T2, which is the mean over in-phase and antiphase coherence. Unexplained is what "
    "these mechanisms leave of the measured rate."
)
# results.json keeps the names of its first release.
_NAMES = {"local fields": "random fields", "dephasing": "extra dephasing"}
_ASSUMPTIONS = (
    "These numbers assume a rigid molecule that tumbles isotropically, with one correlation time. "
    "Internal motion makes a distance come out too long. R itself assumes none of this."
)


def measured_budgets(summary: Summary) -> list[Budget]:
    """The measured rates of which the data fix the share of at least one mechanism by itself."""
    times = {"T1": summary.t1_s, "T2": summary.t2_s, "TS": summary.singlet_lifetime_s}
    if (found := summary.mechanisms) is None:
        return []
    return [
        budget
        for budget in (*found.budgets, *found.singlet_budgets)
        if (budget.spin not in times[budget.time] or times[budget.time][budget.spin].determined)
        and any(len(p.mechanisms) == 1 and p.share.determined for p in budget.contributions)
        # The model of a single spin has only one mechanism for T1, whose share is bound to be 1.
        and (found.dipolar or budget.time == "T2")
    ]


def blocks(results: Results) -> Iterator[Block]:
    """The shares as a picture and a table, then the molecule."""
    summary, found = results.summary, results.summary.mechanisms
    if found is None or not found.budgets:
        yield Text(
            "These results hold no mechanisms. If an earlier release wrote them, `nmrqpt run` on "
            "the same data adds them."
        )
        return
    if not (budgets := measured_budgets(summary)):
        yield Text(
            "These data do not tell the mechanisms apart. That takes T2 and the cross-relaxation "
            "as well as T1."
        )
        return
    yield from map(Text, headline(summary))
    if summary.status:
        yield Alert("failed run", "R is in doubt, and so is all that follows from it here.")
    yield from (Text(remark.replace("local fields", "random fields")) for remark in found.remarks)
    rows = [f"1/{budget.time} of {budget.spin}" for budget in budgets]
    parts = [{_name(part): part.share for part in b.contributions} for b in budgets]
    # In a fixed order, so that reports of as many spins give a mechanism the same colour.
    names = sorted(
        dict.fromkeys(name for part in parts for name in part),
        key=lambda name: (
            " + " in name,
            not name.startswith("dipolar"),
            name.endswith("dephasing"),
        ),
    )
    left = [budget.unexplained_share for budget in budgets]
    values = [[part[name].value if name in part else 0.0 for name in names] for part in parts]
    shares = np.column_stack([values, left])
    chart = Shares("What relaxes each spin", rows, [*names, "unexplained"], shares)
    singlet = " TS is the singlet lifetime." * any(budget.time == "TS" for budget in budgets)
    yield Figure([chart], _MEANINGS + singlet)
    table: list[list[Cell]] = [
        [
            row,
            *(number(part[name], "") if name in part else "" for name in names),
            Number(100 * rest, None, "%", style=".1f"),
        ]
        for row, part, rest in zip(rows, parts, left, strict=True)
    ]
    yield Table("Shares of each rate", ("Rate", *chart.parts), table)
    if not found.dipolar:
        return  # one spin says nothing of the molecule, and two numbers describe its R exactly
    quantities = [*_molecule(found), *_singlets(summary, found), _unexplained(found)]
    note = _ASSUMPTIONS
    if summary.singlet_lifetime_s:
        note += " Nor does the singlet lifetime, which is read from R."
    yield Table("The molecule", ("Quantity", "Value"), quantities, note)


def headline(summary: Summary) -> Iterator[str]:
    """The largest part of each spin's 1/T1 in one sentence; nothing if the data do not show it."""
    found, led = summary.mechanisms, dict[str, list[str]]()
    if found is None:
        return
    for budget in measured_budgets(summary):
        first, *others = sorted(budget.contributions, key=lambda part: -part.share.value)
        ahead = all(
            first.share.value - other.share.value
            > BOUND_SIGMAS * hypot(first.share.sigma, other.share.sigma)
            for other in others
        )
        if budget.time == "T1" and len(first.mechanisms) == 1 and first.share.determined and ahead:
            share = f" {min(100 * first.share.value, 100):.0f} %" if found.described else ""
            led.setdefault(_name(first), []).append(budget.spin + share)
    if led:
        text = "; ".join(f"{name} ({', '.join(shares)})" for name, shares in led.items())
        left = f"the known mechanisms leave {100 * found.unexplained:.2g} % of R unexplained"
        doubt = "" if found.described else f" That is only a guide: {left}."
        yield f"Leading mechanism of 1/T1: {text}.{doubt}"


def correlation_time(estimate: Estimate) -> Number:
    """In ps or ns, whichever reads better."""
    return number(estimate, "ps", 1e12) if estimate.value < 1e-9 else number(estimate, "ns", 1e9)


def _name(part: Contribution) -> str:
    return " + ".join(_NAMES.get(name, name) for name in part.mechanisms)


def _molecule(found: Mechanisms) -> Iterator[list[Cell]]:
    if not found.described:
        return
    unknown, time = Number(0, determined=False), found.correlation_time_s
    given = ", as given" if found.correlation_time_given else ""
    yield [f"Correlation time τ{given}", correlation_time(time) if time else unknown]
    for pair, dipolar in found.dipolar.items():
        distance, product = dipolar.distance_angstrom, dipolar.tau_over_r6_s_per_angstrom6
        given = ", as given" if dipolar.distance_given else ""
        yield [f"Distance r of {pair}{given}", number(distance, "Å") if distance else unknown]
        if product and not distance:
            yield [f"τ/r⁶ of {pair}", number(product, "ps/Å⁶", 1e12)]
    for spin, shift in found.shift_anisotropy.items():
        yield [
            f"1/T1 of {spin} from CSA, at least",
            number(shift.least_rate_per_s, "/s"),
        ]
        if shift.least_ppm:
            yield [f"CSA of {spin}, at least", number(shift.least_ppm, "ppm")]
    for pair, correlation in found.field_correlation.items():
        yield [f"Correlation of the random fields at {pair}", number(correlation, "")]


def _singlets(summary: Summary, found: Mechanisms) -> Iterator[list[Cell]]:
    for pair, time in summary.singlet_lifetime_s.items():
        yield [f"Singlet lifetime of {pair}", lifetime(time)]
        if pair in found.singlet_over_t1:
            yield [f"Singlet lifetime of {pair} over T1", lifetime(found.singlet_over_t1[pair], "")]


def _unexplained(found: Mechanisms) -> list[Cell]:
    return [
        "Unexplained part of R, beyond the noise",
        Number(100 * found.unexplained, None, "%", style=".1f"),
    ]
