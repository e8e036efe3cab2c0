"""The part of results.json that says why the spins relax."""

from acquisition.results.part import Part
from nmrqpt import Estimate


class Dipolar(Part):
    """One pair's dipolar coupling. Null where the data do not fix a value."""

    rate_per_s: Estimate | None
    """Its part of the first spin's 1/T1."""
    distance_angstrom: Estimate | None


class Mechanisms(Part):
    """R explained by isotropic tumbling."""

    correlation_time_s: Estimate | None
    dipolar: dict[str, Dipolar]
