"""Completely positive Lindblad generators from measured propagators, on any qubit platform."""

from nmrqpt.data.count_rows import CountRow
from nmrqpt.data.signals import Signals
from nmrqpt.fit import fit_counts, fit_generator
from nmrqpt.fitting.selection import StructureError
from nmrqpt.inference.estimate import ErrorModes, Estimate, is_determined
from nmrqpt.inference.result import Fit
from nmrqpt.model.propagator import Propagator
from nmrqpt.signals import Knowledge, fit_signals
from nmrqpt.significance import SIGNIFICANCE, SIGNIFICANT_SIGMAS

__all__ = [
    "SIGNIFICANCE",
    "SIGNIFICANT_SIGMAS",
    "CountRow",
    "ErrorModes",
    "Estimate",
    "Fit",
    "Knowledge",
    "Propagator",
    "Signals",
    "StructureError",
    "fit_counts",
    "fit_generator",
    "fit_signals",
    "is_determined",
]
__version__ = "0.1.0"
