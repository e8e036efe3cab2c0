"""Multiplets followed as magnetisations: from a folder to a draft, and their fit without spins."""
