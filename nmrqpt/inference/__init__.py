"""Error bars, the verdict and the bootstrap of a finished fit."""
