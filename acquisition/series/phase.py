"""One zero-order and one first-order phase for the whole series."""

import numpy as np
from scipy.ndimage import find_objects, label

from acquisition.series.lines import find_lines, occupied
from acquisition.series.stack import Stack
from nmrqpt.arrays import Array


def find_phase(stack: Stack, times_s: Array, recovers: bool) -> tuple[float, float]:
    """φ0 at the carrier and φ1 across the sweep, in radians: φ = φ0 + φ1 · offset/SW.

    Rows are never phased one by one: that would lose the sign of the signal.
    """
    order = np.argsort(times_s, kind="stable")
    # Later echoes are twisted by J modulation, so a decay is phased by its first two.
    values = stack.values[order if recovers else order[:2]]
    places = stack.offsets_hz / (len(stack.offsets_hz) * stack.step_hz)
    zero, first = _from_lines(values, places, stack.noise, recovers and not _fades(values))
    strongest = values[np.argmax(np.linalg.norm(values, axis=1))]
    several = first != 0
    for _ in range(3):
        row = strongest * np.exp(-1j * (zero + first * places))
        more = _from_tails(row, places, stack.noise, several)
        if not more.any():
            break
        zero, first = zero + more[0], first + more[1]
    return float(np.angle(np.exp(1j * zero))), float(first)


def _fades(values: Array) -> bool:
    """Whether the rows fall towards zero and keep their sign, as T1 does in a difference scheme."""
    remaining = np.vdot(values[0], values[-1]).real / max(np.linalg.norm(values[0]) ** 2, 1e-300)
    return bool(-0.02 < remaining < 0.5)


def _from_lines(values: Array, places: Array, noise: float, recovers: bool) -> tuple[float, float]:
    """The straight line through the phases of all groups of lines, each known modulo π."""
    lines = find_lines(values, noise)
    if not lines:
        return 0.0, 0.0
    least = min(10 * noise, max(line.height for line in lines))
    mask = occupied([line for line in lines if line.height >= least], len(places), widths=1.5)
    groups = [group for (group,) in find_objects(label(mask)[0])]
    areas = np.array([_area(values, group) for group in groups])
    centres = np.array([places[group].mean() for group in groups])
    doubled, power = np.sum(areas**2, axis=1), np.sum(np.abs(areas) ** 2, axis=1)
    # The root keeps a solvent line from outvoting the others; a line whose phase changes from
    # row to row hardly has a vote.
    votes = power**0.25 * (np.abs(doubled) / power) ** 8
    votes /= votes.sum()
    spread = np.sqrt(votes @ (centres - votes @ centres) ** 2)
    # A solid's few lines may fill a small part of a sweep across which the phase turns often.
    limit = np.clip(0.5 / max(spread, 1e-9), 4 * np.pi, 100 * np.pi) if len(groups) > 1 else 0.0
    slopes = np.linspace(-limit, limit, 1441)
    turns = np.exp(-1j * np.outer(slopes, centres))
    aligned = turns**2 @ (votes * np.exp(1j * np.angle(doubled)))
    # Few lines fit many slopes equally well: prefer the gentlest, and one that needs no line
    # to be upside down.
    changes = areas[:, -1] - areas[:, 0] if recovers else areas[:, 0]
    upright = turns @ (votes * np.exp(1j * np.angle(changes)))
    best = np.argmax(np.abs(aligned) + np.abs(upright) - np.linspace(-0.3, 0.3, len(slopes)) ** 2)
    zero = np.angle(aligned[best]) / 2
    if (upright[best] * np.exp(-1j * zero)).real < 0:
        zero += np.pi
    return float(zero), float(slopes[best])


def _area(values: Array, group: slice) -> Array:
    """(rows,) complex. Taking off the chord removes the tails of the neighbours."""
    block = values[:, group]
    return np.asarray(block.sum(axis=1) - block.shape[1] * (block[:, 0] + block[:, -1]) / 2)


def _from_tails(row: Array, places: Array, noise: float, several: bool) -> Array:
    """Small corrections to (φ0, φ1) that flatten the baseline, as one would phase by eye.

    Skewed lines misplace the phase by a few degrees, and that leaves dispersive tails, which
    reach far. Between the lines, Re S + δφ · Im S should be no more than a parabola.
    """
    free = ~occupied(find_lines(row.real[None], noise), len(row), widths=6.0)
    free &= np.abs(places) < 0.45
    if np.count_nonzero(free) < len(row) / 10:
        return np.zeros(2)
    real, imaginary, x = row.real[free], row.imag[free], places[free]
    design = np.column_stack([imaginary, imaginary * x, np.vander(x, 3) * np.std(imaginary)])
    # The tails of a single line cannot fix a slope, so then it stays as it is.
    anchor = np.diag([0, 1e-6 if several else 1.0, 0, 0, 0]) * np.sum(imaginary**2)
    weights = np.ones(len(x))
    for _ in range(8):  # least absolute deviations, since faint lines remain
        weighted = design.T * weights / weights.mean()
        found = np.linalg.lstsq(weighted @ design + anchor, -weighted @ real)[0]
        left = np.abs(real + design @ found)
        weights = 1 / np.maximum(left, max(noise, float(np.median(left))))
    before = np.abs(real - np.polyval(np.polyfit(x, real, 2), x))
    small = np.std(imaginary * (found[0] + found[1] * x)) < np.std(imaginary)
    flatter = left @ left < 0.8 * (before @ before)
    return np.arctan(found[:2]) if small and flatter else np.zeros(2)
