"""From R to the molecule. docs/mechanisms.md gives the model and what it assumes.

measured.py keeps what the data say of R, model.py is linear in each mechanism's strength, fit.py
fits the one to the other, and explain.py reads off distances, shares and lifetimes.
"""

from acquisition.mechanisms.explain import explain_relaxation

__all__ = ["explain_relaxation"]
