"""The trial: go or no-go from the few minutes of calibration rows with which a plan begins."""
