"""`nmrqpt fit`: its files and its summary."""
