"""From line amplitudes to density matrices, calibrating the spectrometer on the way."""
