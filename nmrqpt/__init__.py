"""Completely positive Lindblad generators from measured propagators, on any qubit platform."""

from nmrqpt.fit import fit_generator
from nmrqpt.inference.result import Fit
from nmrqpt.inference.uncertainty import ErrorModes, Estimate, is_determined
from nmrqpt.model.propagator import Propagator
from nmrqpt.significance import SIGNIFICANCE

__all__ = [
    "SIGNIFICANCE",
    "ErrorModes",
    "Estimate",
    "Fit",
    "Propagator",
    "fit_generator",
    "is_determined",
]
__version__ = "0.1.0"
