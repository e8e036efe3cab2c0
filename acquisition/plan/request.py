"""What the planner is told, and what it refuses."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Literal

import numpy as np

from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.physics.spins import GYROMAGNETIC_MHZ_PER_T, SpinSystem

PAPER_DELAYS_S = (0.0, 0.4, 0.8, 1.6, 3.2)
CHECKS = ("inversion-recovery", "cpmg", "selective-inversion")
# The paper's molecule, on an ordinary probe.
_T1_S, _T2_S, _SNR, _P90_US = 5.6, 2.6, 200.0, 10.0
# How wrong a shift difference may be when it is read off a spectrum.
_DIFFERENCE_ERROR_HZ = 2.0
# A nearly equivalent pair's is known from the splitting of its lines, to about this share.
_DIFFERENCE_ERROR_SHARE = 0.15
# Offset × 90° length. Beyond the first a 180° pulse inverts less than 95 %, and only the forecast
# can say whether the plan is worth its time. At the second, the offset equals the RF field, and no
# single pulse turns a spin beyond the transverse plane.
WIDE_OFFSET_TURNS, _LARGEST_OFFSET_TURNS = 0.04, 0.25
# No diamagnetic molecule's protons are so far apart; the second shift is another nucleus's.
_PROTON_RANGE_PPM = 45.0
# Each neighbour costs three rows, and three more rates for each other one.
MOST_NEIGHBOURS = 6
# A neighbour's multiplet reaches about this far from its centre.
NEIGHBOUR_REACH_HZ = 15.0
# A coupling turns at most about πJT2/e of a signal into antiphase, and as little back.
_LEAST_PI_J_T2 = 0.1
# A receiver's own offset shows at the carrier, so the analysis ignores that frequency. The carrier
# keeps this far from any line, beyond the line's width, by moving one of these multiples of that.
_CLEAR_HZ = 2.0
_CARRIER_OFFSETS = (0, 5, -5, 3, -3, 8, -8)

Carriers = Mapping[str, float]
"""The carrier of each nucleus, in ppm."""


@dataclass(frozen=True)
class Request:
    """One to three spins ½, their rough relaxation times, and the spectrometer.

    Tuples have one entry for each spin, but j_hz has one for each of `pairs`. `make_request`
    fills in the defaults.

    mhz: the frequency of the first spin's nucleus.
    snr: the mean height of a spin's lines over the rms noise, after one 90° pulse and with a line
        broadening equal to the line width. TopSpin's `sino` shows half of it.
    duty_cycle: the highest mean power in any second, as a share of the calibrated pulse's.
    minutes: the magnet time to spend. scans, recycle_s: NS and D1. With None the planner chooses.
    delays_s: those of the tomography grid, or None for a plan without one.
    decoupled: a further nucleus and its carrier in ppm. It is decoupled throughout.
    neighbours: the shift and the number of spins of other multiplets of the first nucleus.
    """

    nuclei: tuple[str, ...]
    shifts_ppm: tuple[float, ...]
    j_hz: tuple[float, ...]
    mhz: float
    t1_s: tuple[float, ...]
    t2_s: tuple[float, ...]
    snr: tuple[float, ...]
    p90_us: tuple[float, ...]
    duty_cycle: float = 0.01
    minutes: float | None = None
    scans: int | None = None
    recycle_s: float | None = None
    delays_s: tuple[float, ...] | Literal["optimal"] | None = None
    refocus: bool = True
    checks: tuple[str, ...] = CHECKS
    first_expno: int = 101
    decoupled: tuple[str, float] | None = None
    neighbours: tuple[tuple[float, int], ...] = ()

    def __len__(self) -> int:
        return len(self.nuclei)

    @property
    def channels(self) -> tuple[str, ...]:
        """The different nuclei, in order of appearance."""
        return tuple(dict.fromkeys(self.nuclei))

    @property
    def names(self) -> tuple[str, ...]:
        """H1 and H2 for two protons; H and C where each nucleus has one spin."""
        elements = [nucleus.lstrip("0123456789") for nucleus in self.nuclei]
        return tuple(
            f"{element}{elements[: k + 1].count(element)}"
            if elements.count(element) > 1
            else element
            for k, element in enumerate(elements)
        )

    @property
    def neighbour_names(self) -> tuple[str, ...]:
        """H3, H4, ... after two protons; H2, H3, ... after one."""
        nucleus = self.nuclei[0]
        element, first = nucleus.lstrip("0123456789"), len(self.spins_of(nucleus)) + 1
        return tuple(f"{element}{first + k}" for k in range(len(self.neighbours)))

    @property
    def pairs(self) -> dict[tuple[int, int], float]:
        """J in Hz of the spins 1-2, 1-3 and 2-3, counted from 0."""
        return dict(zip(combinations(range(len(self)), 2), self.j_hz, strict=True))

    @property
    def like_pairs(self) -> list[tuple[int, int]]:
        """The pairs whose spins are of one nucleus."""
        return [(a, b) for a, b in self.pairs if self.nuclei[a] == self.nuclei[b]]

    @property
    def is_nearly_equivalent(self) -> bool:
        """Whether these are two like spins whose shifts differ by less than J."""
        alike = len(self) == 2 and bool(self.like_pairs)
        return alike and self.difference_hz(0, 1) < abs(self.j_hz[0])

    @property
    def difference_error_hz(self) -> float:
        """How wrong the difference of two shifts may be."""
        if self.is_nearly_equivalent:
            return min(_DIFFERENCE_ERROR_HZ, _DIFFERENCE_ERROR_SHARE * self.difference_hz(0, 1))
        return _DIFFERENCE_ERROR_HZ

    @cached_property
    def centres_ppm(self) -> dict[str, float]:
        """For each nucleus, halfway between its outermost shifts, or beside a line found there."""
        shifts = {n: [self.shifts_ppm[k] for k in self.spins_of(n)] for n in self.channels}
        middles = {nucleus: (min(own) + max(own)) / 2 for nucleus, own in shifts.items()}
        centres = {}
        for nucleus, middle in middles.items():
            lines = self.system(middles).lines(nucleus)
            lines_hz = lines.frequencies_hz[lines.owners >= 0]
            clear_hz = _CLEAR_HZ + 1 / (math.pi * self.mean(self.t2_s, nucleus))
            offsets_hz = clear_hz * np.array(_CARRIER_OFFSETS)
            gaps_hz = np.abs(offsets_hz[:, None] - lines_hz).min(axis=1)
            offset_hz = float(offsets_hz[np.minimum(gaps_hz, clear_hz).argmax()])
            centres[nucleus] = round(middle + offset_hz / self.mhz_of(nucleus), 5)
        return centres

    def spins_of(self, *nuclei: str) -> tuple[int, ...]:
        """The indices of the spins of these nuclei."""
        return tuple(k for k, nucleus in enumerate(self.nuclei) if nucleus in nuclei)

    def target(self, *nuclei: str) -> tuple[int, ...] | None:
        """The `spins` of a step on these nuclei: None if that is all of them."""
        spins = self.spins_of(*nuclei)
        return None if len(spins) == len(self) else spins

    def mean(self, values: Sequence[float], nucleus: str) -> float:
        """The mean of a value for each spin, over the spins of one nucleus."""
        return float(np.mean([values[k] for k in self.spins_of(nucleus)]))

    def mhz_of(self, nucleus: str) -> float:
        """The frequency of any nucleus in this magnet."""
        return self.mhz * _gamma_ratio(nucleus, self.nuclei[0])

    def span_hz(self, nucleus: str) -> float:
        """The distance between the outermost shifts of a nucleus."""
        shifts = [self.shifts_ppm[k] for k in self.spins_of(nucleus)]
        return (max(shifts) - min(shifts)) * self.mhz_of(nucleus)

    def offset_turns(self, nucleus: str) -> float:
        """How far a nucleus's outermost spins precess during a 90° pulse in their middle."""
        return self.span_hz(nucleus) / 2 * 1e-6 * self.mean(self.p90_us, nucleus)

    def neighbours_hz(self, carriers_ppm: Carriers) -> list[float]:
        """The neighbours' offsets from the carrier."""
        return [(ppm - carriers_ppm[self.nuclei[0]]) * self.mhz for ppm, _ in self.neighbours]

    def difference_hz(self, a: int, b: int) -> float:
        """The shift difference Δν of two like spins."""
        return abs(self.shifts_ppm[a] - self.shifts_ppm[b]) * self.mhz_of(self.nuclei[a])

    def separation_hz(self, a: int, b: int) -> float:
        """√(Δν² + J²) of two like spins: the distance between the centres of their doublets."""
        return math.hypot(self.difference_hz(a, b), self.pairs[a, b])

    def system(self, carriers_ppm: Carriers | None = None) -> SpinSystem:
        """The spins, seen from the given carriers or else from `centres_ppm`."""
        carriers_ppm = carriers_ppm or self.centres_ppm
        offsets_hz = [
            (shift - carriers_ppm[nucleus]) * self.mhz_of(nucleus)
            for nucleus, shift in zip(self.nuclei, self.shifts_ppm, strict=True)
        ]
        coupled = {pair: j for pair, j in self.pairs.items() if j}
        values_hz = np.array([*offsets_hz, *coupled.values()])
        return SpinSystem(self.names, self.nuclei, tuple(coupled), values_hz)


def make_request(
    shifts_ppm: Sequence[float],
    mhz: float,
    j_hz: float | Sequence[float] = (),
    nucleus: str | Sequence[str] = "1H",
    t1_s: float | Sequence[float] = _T1_S,
    t2_s: float | Sequence[float] | None = None,
    snr: float | Sequence[float] = _SNR,
    p90_us: float | Sequence[float] = _P90_US,
    **options: Any,
) -> Request:
    """A checked `Request` from the options of `nmrqpt plan`; InputError if it cannot be planned.

    One value serves all spins, except that one `snr` is the first nucleus's and is scaled by γ²
    for the others, as on an ordinary probe. There is a tomography grid if `delays_s` or free
    delays are asked for, and otherwise for one or two spins without `minutes`, unless they are
    nearly equivalent or have neighbours. With neighbours there is no CPMG unless it is asked for,
    since an unresolved coupling to one of them would fail it.

    >>> make_request((7.98, 78.9), 300.13, 215.1, ("1H", "13C")).snr
    (200.0, 13.0)
    """
    count = len(shifts_ppm)
    if not 1 <= count <= limits.SPINS:
        raise InputError(
            f"--shifts: give one, two or three, with decimal points, like --shifts 7.599,7.059. "
            f"These are {count}."
        )
    nuclei = _each("--nucleus", nucleus, count)
    couplings, wanted = _listed(j_hz), math.comb(count, 2)
    if len(couplings) != wanted:
        raise InputError(
            (
                "--j: one spin has no coupling. Leave it out, or give two --shifts.",
                "--j: give one coupling for two spins, with a decimal point, like --j 5.8.",
                "--j: give three couplings for three spins, those of the pairs 1-2, 1-3 and 2-3, "
                "like --j 47.6,161.3,-192.",
            )[count - 1]
        )
    t1_each = _each("--t1", t1_s, count)
    if t2_s is None:
        t2_s = [rounded(t1 * _T2_S / _T1_S, 2) for t1 in t1_each]
    if len(first := _listed(snr)) == 1:
        snr = [
            first[0]
            if n == nuclei[0]
            else max(rounded(first[0] * _gamma_ratio(n, nuclei[0]) ** 2, 2), 1)
            for n in nuclei
        ]
    if not options.get("refocus", True):
        options.setdefault("delays_s", PAPER_DELAYS_S)
    if options.get("neighbours"):
        options.setdefault("checks", tuple(kind for kind in CHECKS if kind != "cpmg"))
    request = Request(
        nuclei,
        tuple(shifts_ppm),
        couplings,
        mhz,
        t1_each,
        _each("--t2", t2_s, count),
        _each("--snr", snr, count),
        _each("--p90", p90_us, count),
        **options,
    )
    for faults in (_out_of_range, _contradictions, _unreachable_spins, _on_other_spins):
        for fault in faults(request):
            raise InputError(fault)
    plain = count < 3 and not request.is_nearly_equivalent and not request.neighbours
    if plain and request.minutes is None and "delays_s" not in options:
        return replace(request, delays_s=PAPER_DELAYS_S)
    return request


def too_wide(request: Request, nucleus: str, evidence: str = "") -> str:
    """The message for shifts that are too far apart for the pulse."""
    return (
        f"--shifts: those of {nucleus} differ by {request.span_hz(nucleus):.0f} Hz, and a 90° "
        f"pulse of {request.mean(request.p90_us, nucleus):g} µs is too long to turn both spins "
        f"alike{evidence}. Use a shorter pulse or a lower field. If the spins are of different "
        "nuclei, name each with --nucleus."
    )


def rounded(value: float, digits: int) -> float:
    """To significant digits, so that the pulse program and the protocol hold the same number."""
    return float(f"{value:.{digits}g}")


def _gamma_ratio(nucleus: str, other: str) -> float:
    return abs(GYROMAGNETIC_MHZ_PER_T[nucleus] / GYROMAGNETIC_MHZ_PER_T[other])


def _listed(values: Any) -> tuple[Any, ...]:
    return tuple(values) if isinstance(values, list | tuple) else (values,)


def _each(option: str, values: Any, count: int) -> tuple[Any, ...]:
    listed = _listed(values)
    if len(listed) not in (1, count):
        raise InputError(
            f"{option}: has {len(listed)} values, but --shifts has {count}. Give one value, or "
            "one for each spin, and write numbers with decimal points."
        )
    return listed if len(listed) == count else listed * count


def _out_of_range(request: Request) -> Iterator[str]:
    # Of three spins, two may be coupled through the third alone.
    couplings = [abs(j) for j in request.j_hz if j or len(request) == 2]
    for option, values, low, high, unit in (
        ("--mhz", request.mhz, 1, 3000, " MHz"),
        ("--shifts", request.shifts_ppm, -1e4, 1e4, " ppm"),
        ("--neighbours", [ppm for ppm, _ in request.neighbours], -1e4, 1e4, " ppm"),
        ("--decouple", request.decoupled and request.decoupled[1], -1e4, 1e4, " ppm"),
        ("--j", couplings, 0.05, 6000, " Hz"),
        ("--t1", request.t1_s, 0.01, 1000, " s"),
        ("--t2", request.t2_s, 0.01, 1000, " s"),
        ("--snr", request.snr, 1, 1e7, ""),
        ("--p90", request.p90_us, 1, 200, " µs"),
        ("--duty-cycle", 100 * request.duty_cycle, 0.1, 50, " %"),
        ("--recycle", request.recycle_s, 0.01, 1e4, " s"),
        ("--minutes", request.minutes, 0.01, 20_000, " min"),
    ):
        for value in _listed(values):
            if value is not None and not low <= value <= high:
                yield (
                    f"{option}: {value:g}{unit} is outside the range that can be planned for, "
                    f"{low:g} to {high:g}{unit}. Check the value and its unit."
                )


def _contradictions(request: Request) -> Iterator[str]:
    for t1_s, t2_s in zip(request.t1_s, request.t2_s, strict=True):
        if t2_s > t1_s:
            yield (
                f"--t2: {t2_s:g} s is longer than T1 = {t1_s:g} s. "
                "Give rough values for both, with T2 no longer than T1."
            )
    for a, b in request.like_pairs:
        if request.p90_us[a] != request.p90_us[b]:
            yield f"--p90: the {request.nuclei[a]} spins share one pulse. Give them one length."
    if request.delays_s is not None and len(request) == 3:
        yield (
            "--delays and --free-delays describe the tomography grid, which for three spins would "
            "take about 7,000 FIDs. Leave them out, and give the time with --minutes."
        )
    if request.delays_s is not None and request.is_nearly_equivalent:
        yield (
            "--delays and --free-delays describe the tomography grid, whose brief readouts cannot "
            "see all states of a pair with Δν below J. Leave them out."
        )
    if isinstance(request.delays_s, tuple) and not 2 <= len(set(request.delays_s)) <= 32:
        yield "--delays: give from 2 to 32 different delays, like 0,0.4,0.8,1.6."


def _unreachable_spins(request: Request) -> Iterator[str]:
    """Why hard pulses and delays could not make and see every state of these spins."""
    for a, b in request.like_pairs:
        difference_hz = request.difference_hz(a, b)
        line_width_hz = 1 / (math.pi * min(request.t2_s[a], request.t2_s[b]))
        apart = f"{request.names[a]} and {request.names[b]} differ by {difference_hz:.3g} Hz"
        if difference_hz < line_width_hz:
            yield (
                f"--shifts: {apart}, which is less than the line width. The spins would relax "
                "before any sequence could tell them apart. Give more digits, or raise the field."
            )
        if len(request) == 3 and difference_hz < abs(request.pairs[a, b]):
            yield (
                f"--shifts: {apart}, which is less than J. Such a pair is planned for only on its "
                "own. Leave the third spin out, and name it with --neighbours or --decouple."
            )
    for nucleus in request.channels:
        limit = _LARGEST_OFFSET_TURNS
        if nucleus == "1H" and request.span_hz("1H") > _PROTON_RANGE_PPM * request.mhz_of("1H"):
            limit = WIDE_OFFSET_TURNS
        if request.offset_turns(nucleus) > limit:
            yield too_wide(request, nucleus)
    for spin in range(len(request) if request.pairs else 0):
        j_hz, t2_s = max(
            (abs(j), min(request.t2_s[k] for k in pair))
            for pair, j in request.pairs.items()
            if spin in pair
        )
        if math.pi * j_hz * t2_s < _LEAST_PI_J_T2:
            yield (
                f"--j: the largest coupling of {request.names[spin]}, {j_hz:g} Hz, hardly acts "
                f"within T2 = {t2_s:g} s, so states that it shares with another spin can be "
                "neither made nor seen. Plan that spin on its own."
            )


def _on_other_spins(request: Request) -> Iterator[str]:
    """What is wrong with the neighbours, or with the nucleus to decouple."""
    if request.decoupled and request.decoupled[0] in request.channels:
        yield (
            f"--decouple: {request.decoupled[0]} is one of the spins to measure. Decouple another "
            "nucleus, or take these spins out of --shifts."
        )
    if request.decoupled and len(request.channels) == 3:
        yield "--decouple: three nuclei already take the three channels. Plan for two of them."
    if len(request.neighbours) > MOST_NEIGHBOURS:
        yield f"--neighbours: name at most {MOST_NEIGHBOURS}, those nearest in the molecule."
    nucleus = request.nuclei[0]
    taken_hz = request.system().lines(nucleus).frequencies_hz.tolist()
    for (ppm, _), hz in zip(
        request.neighbours, request.neighbours_hz(request.centres_ppm), strict=True
    ):
        if min(abs(hz - other) for other in taken_hz) < NEIGHBOUR_REACH_HZ:
            yield (
                f"--neighbours: {ppm:g} ppm is within {NEIGHBOUR_REACH_HZ:g} Hz of another "
                "multiplet of the plan, so the two cannot be inverted apart. Name overlapping "
                f"neighbours as one, like {ppm:g}:2, and leave out one that overlaps the spins."
            )
        if abs(hz) * 1e-6 * request.p90_us[0] > _LARGEST_OFFSET_TURNS:
            yield (
                f"--neighbours: {ppm:g} ppm is {abs(hz):.0f} Hz from the spins, beyond the reach "
                f"of a pulse of {request.p90_us[0]:g} µs. Name only neighbours that are {nucleus}."
            )
        taken_hz.append(hz)
