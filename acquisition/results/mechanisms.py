"""The part of results.json that says why the spins relax."""

from typing import Literal

from acquisition.results.part import Part
from nmrqpt import Estimate


class Dipolar(Part):
    """One pair's dipolar coupling. Null where the data do not fix a value."""

    rate_per_s: Estimate | None
    """Its part of the first spin's 1/T1."""
    distance_angstrom: Estimate | None
    tau_over_r6_s_per_angstrom6: Estimate | None = None
    """The correlation time over the distance⁶, which is fixed even where neither of them is."""
    distance_given: bool = False
    """Whether the distance is the protocol's own, and not a result."""


class Contribution(Part):
    """What one mechanism adds to a rate, or several that the data cannot tell apart."""

    mechanisms: list[str]
    """Each is `dipolar H1-H2` (for singlet order `dipolar H3`), `local fields` or `dephasing`."""
    rate_per_s: Estimate
    share: Estimate
    """Of the measured rate."""


class Budget(Part):
    """One spin's 1/T1 or 1/T2, or the decay of a pair's singlet order, divided among mechanisms."""

    spin: str
    """For singlet order the pair, like H1-H2."""
    time: Literal["T1", "T2", "TS"]
    contributions: list[Contribution]
    unexplained_share: float
    """What the contributions leave of the measured rate; negative if they exceed it."""


class ShiftAnisotropy(Part):
    """The part of a spin's shift anisotropy that shows by cross-correlation with a coupling."""

    least_rate_per_s: Estimate
    """At least this much of the random fields' part of 1/T1 is CSA."""
    least_ppm: Estimate | None
    """|Δδ P₂(cos θ)|, with θ the angle to the dipolar axis. It needs the correlation time."""


class Mechanisms(Part):
    """R explained by isotropic tumbling and random fields. R itself is free of this model."""

    correlation_time_s: Estimate | None
    dipolar: dict[str, Dipolar]
    correlation_time_given: bool = False
    """Whether the correlation time is the protocol's own, and not a result."""
    described: bool = True
    """False if this model does not describe R. There is then no distance or correlation time."""
    remarks: list[str] = []
    """Why a distance or the correlation time is missing, in sentences."""
    chi2: float = 0.0
    dof: float = 0.0
    unexplained: float = 0.0
    """The least change of R, over its norm, after which the model fits within the error bars."""
    budgets: list[Budget] = []
    singlet_budgets: list[Budget] = []
    """The same for each singlet lifetime that is determined."""
    shift_anisotropy: dict[str, ShiftAnisotropy] = {}
    """For each spin at which it was detected."""
    field_correlation: dict[str, Estimate] = {}
    """Of the random fields at two like spins, from −1 to 1."""
    singlet_over_t1: dict[str, Estimate] = {}
    """The singlet lifetime of two like spins, times the mean of their 1/T1."""
