"""Completely positive Lindblad generators from measured propagators, on any qubit platform."""

from nmrqpt.data.count_rows import CountRow
from nmrqpt.fit import fit_counts, fit_generator
from nmrqpt.inference.estimate import ErrorModes, Estimate, is_determined
from nmrqpt.inference.result import Fit
from nmrqpt.model.propagator import Propagator
from nmrqpt.significance import SIGNIFICANCE

__all__ = [
    "SIGNIFICANCE",
    "CountRow",
    "ErrorModes",
    "Estimate",
    "Fit",
    "Propagator",
    "fit_counts",
    "fit_generator",
    "is_determined",
]
__version__ = "0.1.0"
