"""R in the transition basis, with the Redfield kite."""

from collections.abc import Iterator

import numpy as np

from acquisition.report.blocks import Block, Cell, Figure, HeatMap, Number, Table, Text
from acquisition.report.rates import CLEAR_SIGMAS, Rates
from acquisition.results.store import Results
from nmrqpt.bases import kite_mask

_MOST_LISTED = 15


def relaxation_map(rates: Rates, title: str, large: bool) -> HeatMap:
    """R with its error bars, and without the entries that the data do not determine."""
    names, rows, kite = rates.transitions
    inside = kite_mask([size for _, size in kite])
    matrix, sigma, known, cancelled = rates.between(rows, inside if rates.narrows_about_z else None)
    limit = float(np.abs(matrix[known]).max(initial=rates.scale))
    return HeatMap(
        title,
        names,
        names,
        matrix,
        limit,
        "/s",
        sigma,
        known,
        cancelled=cancelled,
        kite=kite,
        large=large,
    )


def blocks(results: Results) -> Iterator[Block]:
    """The heat map, then its significant entries with their error bars."""
    fit, rates = results.summary.fit, Rates(results)
    chart = relaxation_map(rates, "R, in 1/s", large=True)
    matrix, names, sigma, known = chart.values, chart.rows, chart.sigma, chart.known
    assert sigma is not None and known is not None
    yield Text(
        "The deviation from equilibrium obeys dρ/dt = −i[H, ρ] − Rρ. Operators have a letter for "
        f"each spin, in the order {', '.join(results.summary.t1_s)}. R was fitted with the "
        f"{fit.structure} structure: {fit.reason}."
    )
    yield from map(Text, fit.notes)
    if unmeasured := results.summary.relaxation.unmeasured:
        yield Text(_unmeasured(unmeasured))
    caption = [
        "R between orthonormal operators of definite coherence order. The outlined blocks are the "
        f"Redfield kite: {', '.join(name for name, _ in chart.kite)}."
    ]
    zero = np.hypot(matrix, sigma) < 1e-9 * chart.limit
    if zero.any():
        caption.append(f"Symmetry makes {zero.sum()} entries zero, and those are left blank.")
    caption.append(f"The data determine {(known & ~zero).sum()} of {(~zero).sum()} entries.")
    if unmeasured and not known.all():
        caption.append("The rest belong to the combinations that were not measured.")
    elif not known.all():
        caption.append("No signal of these experiments depends enough on the rest.")
    if rates.narrows_about_z:
        caption.append(
            "Inside the kite, R is taken to be symmetric about z, as Larmor precession makes it. "
            "The error bars in results.json do not assume that, and so are wider for coherences."
        )
    yield Figure([chart], " ".join(caption))
    diagonal: list[list[Cell]] = [
        [name, Number(matrix[k, k], sigma[k, k], "/s")]
        for k, name in enumerate(names)
        if known[k, k]
    ]
    if diagonal:
        where = "" if len(diagonal) == len(names) else ", where determined"
        yield Table(f"Auto-relaxation{where}", ("Operator", "Rate"), diagonal)
    symmetric = np.allclose(matrix, matrix.T, atol=1e-9 * chart.limit)
    clear = known & (np.abs(matrix) > CLEAR_SIGMAS * sigma + 1e-9 * chart.limit)
    places = [(i, j) for i, j in np.argwhere(clear) if i < j or (i > j and not symmetric)]
    places.sort(key=lambda place: -abs(matrix[place]))
    cross: list[list[Cell]] = [
        [names[i], names[j], Number(matrix[i, j], sigma[i, j], "/s")]
        for i, j in places[:_MOST_LISTED]
    ]
    if cross:
        title = f"Off the diagonal, beyond {CLEAR_SIGMAS} σ"
        if len(places) > len(cross):
            title += f": the largest {len(cross)} of {len(places)}"
        yield Table(title, ("Row", "Column", "Rate"), cross, keys=2)


def _unmeasured(directions: list[str]) -> str:
    if len(directions) == 1:
        lead, them = "One combination of entries of R was not measured", "it"
    else:
        lead, them = f"{len(directions)} combinations of entries of R were not measured", "them"
    listed = "; ".join(directions).replace(", ", ",\N{NO-BREAK SPACE}")
    return (
        f"{lead}: {listed}. No signal of this experiment depends noticeably on {them}, so more "
        f"scans would not help. Theory sets limits on {them}, and every error bar in this report "
        "allows for any value within those."
    )
