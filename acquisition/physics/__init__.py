"""Spins, pulse sequences and the sample's ensemble: the one forward model.

A `row` holds the steps of `sequence`, in `normal` form. They are cut into `stretches`, of which
`evolution` makes matrices for each part of the `ensemble`. `replay` multiplies those into a signal
and its derivatives, and `schedule` does that for many rows at once.
"""
