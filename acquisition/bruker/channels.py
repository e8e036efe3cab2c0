"""Which parameters hold a channel's calibration. No data set says so: it is Bruker's convention."""

HARD_PULSES = {1: 1, 2: 3, 3: 21}
"""Channel (1 for f1) → the number of its 90° pulse, P1, P3 or P21, at the power PLW1, 2 or 3."""

DECOUPLING_LEVELS = {2: 12, 3: 16}
"""Channel → the number of the power PLW at which PCPD of that channel is a 90° pulse."""
