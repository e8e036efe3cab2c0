"""From line amplitudes to density matrices and propagators, for a given calibration."""
