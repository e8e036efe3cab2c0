"""A scan as text and as a diagram, for `nmrqpt inspect`."""

import io
from collections.abc import Iterator

from acquisition.programs.events import Event, Irradiation, Items, Line, Loop, lines_in

_UNITS = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"))
# Lines with nothing but a shorter delay only switch something, and are left out.
_SHORTEST_DELAY_S = 6e-5
_MOST_DRAWN = 80


def in_words(items: Items, depth: int = 0) -> Iterator[str]:
    """A line of text for each line of the program that does something, indented in loops."""
    for item in items:
        if isinstance(item, Loop):
            yield f"{'  ' * depth}{item.count} ×"
            yield from in_words(item.body, depth + 1)
        elif _matters(item):
            parts = [*map(_event, item.events), *map(_irradiation, item.background)]
            yield "  " * depth + "; ".join(parts)


def _matters(line: Line) -> bool:
    plain = all(event.kind == "delay" for event in line.events) and not line.background
    return not plain or line.seconds >= _SHORTEST_DELAY_S


def _time(seconds: float) -> str:
    size, unit = next((pair for pair in _UNITS if abs(seconds) >= pair[0]), _UNITS[-1])
    return f"{seconds / size:.4g} {unit}"


def _event(event: Event) -> str:
    words = f"{event.name} = {_time(event.seconds)}"
    if event.rf:
        return f"{words}, {_irradiation(event.rf)}"
    return f"{words}, gradient of {event.percent:.3g} %" if event.kind == "gradient" else words


def _irradiation(rf: Irradiation) -> str:
    kind = f"shape {rf.slot}" if rf.kind == "pulse" and rf.slot is not None else rf.kind
    phases = " ".join(f"{degrees:g}" for degrees in rf.phases_deg[:8]) + "°"
    offset = f", {rf.offset_hz:+.4g} Hz off" if rf.offset_hz else ""
    more = " ..." * (len(rf.phases_deg) > 8)
    return f"{kind} on f{rf.channel} at {rf.watts:.3g} W{offset}, phase {phases}{more}"


def diagram(items: Items, title: str, file_format: str) -> bytes:
    """One staff for each channel and one for the gradients. Time is not to scale."""
    import numpy as np
    from matplotlib.figure import Figure

    lines = [line for line, _ in lines_in(items) if _matters(line)][:_MOST_DRAWN]
    every = [rf for line in lines for rf in (*line.background, *(e.rf for e in line.events)) if rf]
    staffs = [f"f{channel}" for channel in sorted({1, *(rf.channel for rf in every)})]
    staffs += ["G"] * any(event.percent for line in lines for event in line.events)
    figure = Figure(figsize=(max(0.8 * len(lines) + 2, 5), 1.3 * len(staffs) + 1), layout="tight")
    axes = figure.subplots()
    bump, across = np.hanning(21), np.linspace(0.15, 0.85, 21)

    def draw(place: float, staff: str, heights: float | np.ndarray, label: str) -> None:
        base = -2 * staffs.index(staff)
        axes.fill_between(place + across, base, base + heights + 0 * across, color="0.25", lw=0)
        axes.text(place + 0.5, base + 1.05, label, ha="center", size=7, parse_math=False)

    for place, line in enumerate(lines):
        for rf in line.background:
            draw(place, f"f{rf.channel}", 0.25, rf.kind)
        for event in line.events:
            if event.rf:
                strongest = max(rf.watts for rf in every if rf.channel == event.rf.channel)
                height = 1 if event.rf.watts == strongest else 0.5
                shape = 1 if event.rf.slot is None else bump
                draw(
                    place,
                    f"f{event.rf.channel}",
                    height * shape,
                    f"φ = {event.rf.phases_deg[0]:g}°",
                )
            elif event.percent:
                draw(place, "G", 0.8 * np.sign(event.percent) * bump, f"{event.percent:.3g} %")
        names = " ".join(event.name for event in line.events)[:12]
        label = f"{names}\n{_time(line.seconds)}"
        axes.text(
            place + 0.5, 1 - 2 * len(staffs), label, ha="center", va="top", size=7, parse_math=False
        )
    for first, last, count, depth in _brackets(items, 0, 0):
        if last <= len(lines):
            height = 1.9 - 0.3 * depth
            axes.plot(
                [first, first, last, last], np.array([-0.15, 0, 0, -0.15]) + height, "k", lw=0.8
            )
            axes.text(last, height, f" × {count}", size=7, va="center")
    times = np.linspace(0, 1, 200)
    axes.plot(len(lines) + 0.1 + times, 0.8 * np.exp(-3 * times) * np.cos(40 * times), "k", lw=0.8)
    for number, staff in enumerate(staffs):
        axes.plot([0, len(lines) + 1.1], [-2 * number] * 2, "k", lw=0.6)
        axes.text(-0.1, -2 * number, staff, ha="right", va="center")
    axes.set(ylim=(0.4 - 2 * len(staffs), 2.1))
    axes.set_title(title, size=9, loc="left", parse_math=False)
    axes.set_axis_off()
    figure.savefig(stream := io.BytesIO(), format=file_format, dpi=150)
    return stream.getvalue()


def _brackets(items: Items, place: int, depth: int) -> Iterator[tuple[int, int, int, int]]:
    """For each loop: where it begins and ends in the diagram, its count and its depth."""
    for item in items:
        width = sum(_matters(line) for line, _ in lines_in((item,)))
        if isinstance(item, Loop):
            yield place, place + width, item.count, depth
            yield from _brackets(item.body, place, depth + 1)
        place += width
