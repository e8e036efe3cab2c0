"""What the planner is told, and the rough spin dynamics that follow from it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from acquisition.common.errors import InputError
from acquisition.physics.sequence import Dynamics
from acquisition.physics.spins import SpinSystem, spin_operator
from nmrqpt.arrays import Array
from nmrqpt.superoperators import relaxation_from_lindblads, to_real

PAPER_DELAYS_S = (0.0, 0.4, 0.8, 1.6, 3.2)
# Seven T1 leave 0.1 % of equilibrium unrecovered, and room for a rough T1 that is too short.
_RECYCLE_T1 = 7
# Beyond this, offset × 90° length, a 180° pulse inverts less than 95 %.
_LARGEST_OFFSET_TURNS = 0.04


@dataclass(frozen=True)
class Request:
    """A homonuclear pair, its rough relaxation times, and the spectrometer.

    snr: the mean height of the four lines over the rms noise, after one 90° pulse and with a line
        broadening equal to the line width. TopSpin's `sino` shows half of it.
    duty_cycle: the share of the time that the probe may be pulsed during an echo train.
    """

    shifts_ppm: tuple[float, float]
    j_hz: float
    mhz: float
    nucleus: str = "1H"
    t1_s: float = 5.6
    t2_s: float = 2.6
    snr: float = 200.0
    p90_us: float = 10.0
    duty_cycle: float = 0.1
    scans: int = 1
    recycle_s: float | None = None
    delays_s: tuple[float, ...] | Literal["optimal"] = PAPER_DELAYS_S
    refocus: bool = True
    first_expno: int = 101

    def __post_init__(self) -> None:
        for option, value, low, high, unit in (
            ("--mhz", self.mhz, 1, 3000, " MHz"),
            ("--j", abs(self.j_hz), 0.05, 2000, " Hz"),
            ("--t1", self.t1_s, 0.01, 1000, " s"),
            ("--t2", self.t2_s, 0.01, 1000, " s"),
            ("--snr", self.snr, 1, 1e7, ""),
            ("--p90", self.p90_us, 1, 200, " µs"),
            ("--duty-cycle", 100 * self.duty_cycle, 0.1, 50, " %"),
            ("--recycle", self.d1_s, 0.01, 1e4, " s"),
            *(("--shifts", shift, -1e4, 1e4, " ppm") for shift in self.shifts_ppm),
        ):
            if not low <= value <= high:
                raise InputError(
                    f"{option}: {value:g}{unit} is outside the range that can be planned for, "
                    f"{low:g} to {high:g}{unit}. Check the value and its unit."
                )
        if self.t2_s > self.t1_s:
            raise InputError(
                f"--t2: {self.t2_s:g} s is longer than T1 = {self.t1_s:g} s. "
                "Give rough values for both, with T2 no longer than T1."
            )
        if self.difference_hz < abs(self.j_hz):
            raise InputError(
                f"--shifts: they differ by {self.difference_hz:.3g} Hz, which is less than J. Hard "
                "pulses cannot tell such spins apart. Use a higher field or another pair."
            )
        if self.offset_turns > _LARGEST_OFFSET_TURNS:
            raise InputError(
                f"--shifts: they differ by {self.difference_hz:.0f} Hz, and a 90° pulse of "
                f"{self.p90_us:g} µs is too long to turn both spins alike. Use a shorter pulse, "
                "a lower field or another pair."
            )
        if self.delays_s != "optimal" and not 2 <= len(set(self.delays_s)) <= 32:
            raise InputError("--delays: give from 2 to 32 different delays, like 0,0.4,0.8,1.6.")

    @property
    def difference_hz(self) -> float:
        """The shift difference."""
        return abs(self.shifts_ppm[0] - self.shifts_ppm[1]) * self.mhz

    @property
    def separation_hz(self) -> float:
        """√(Δν² + J²), the distance between the centres of the two doublets."""
        return math.hypot(self.difference_hz, self.j_hz)

    @property
    def offset_turns(self) -> float:
        """How far each spin precesses during a 90° pulse."""
        return self.difference_hz / 2 * self.p90_us * 1e-6

    @property
    def centre_ppm(self) -> float:
        """The carrier of the tomography."""
        return sum(self.shifts_ppm) / 2

    @property
    def d1_s(self) -> float:
        """The time from the saturation that begins each scan to its first pulse."""
        return rounded(_RECYCLE_T1 * self.t1_s, 2) if self.recycle_s is None else self.recycle_s

    @property
    def names(self) -> tuple[str, str]:
        """H1 and H2, or the like for another nucleus."""
        element = self.nucleus.lstrip("0123456789")
        return f"{element}1", f"{element}2"

    @cached_property
    def system(self) -> SpinSystem:
        """The pair, with the carrier halfway between its shifts."""
        offsets = [(shift - self.centre_ppm) * self.mhz for shift in self.shifts_ppm]
        return SpinSystem(
            self.names, (self.nucleus,) * 2, ((0, 1),), np.array([*offsets, self.j_hz])
        )

    @cached_property
    def lindblads(self) -> Array:
        """(6, 4, 4): an independent random field at each spin, which gives T1 and T2.

        With rates k for Ix and Iy and k' for Iz, 1/T1 = k and 1/T2 = k + k'/2: antiphase
        coherence also decays by the other spin's flips.
        """
        flip, dephase = 1 / self.t1_s, 2 * (1 / self.t2_s - 1 / self.t1_s)
        return np.array(
            [
                math.sqrt(rate) * spin_operator(2, axis, spin)
                for axis, rate in zip("XYZ", (flip, flip, dephase), strict=True)
                for spin in range(2)
            ]
        )

    @cached_property
    def dynamics(self) -> Dynamics:
        """The pair under that rough relaxation."""
        return Dynamics(self.system, to_real(relaxation_from_lindblads(self.lindblads)))


def rounded(value: float, digits: int) -> float:
    """To significant digits, so that the pulse program and the protocol hold the same number."""
    return float(f"{value:.{digits}g}")
