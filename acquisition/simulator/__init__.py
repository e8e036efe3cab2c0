"""A spectrometer in software, which writes real Bruker folders from a known generator."""
