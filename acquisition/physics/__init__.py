"""Spins, pulse sequences and the sample's ensemble: the one forward model."""
