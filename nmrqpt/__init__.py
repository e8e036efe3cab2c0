"""Completely positive Lindblad generators from measured propagators, on any qubit platform."""

from nmrqpt.fit import fit_generator
from nmrqpt.inference.result import Fit
from nmrqpt.inference.uncertainty import Estimate
from nmrqpt.model.propagator import Propagator

__all__ = ["Estimate", "Fit", "Propagator", "fit_generator"]
__version__ = "0.1.0"
