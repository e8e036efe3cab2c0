# One spin: T1 and T2 from inversion recovery, echoes and a spin lock, fitted together.
#
# For experiments that you set up yourself. Each EXPNO follows its stored pulse program, so any
# sequence and any recycle delay will do. Put the carrier some 10 Hz beside the line.
# `nmrqpt plan --shifts PPM --mhz MHZ` writes better experiments, with their pulse programs.
protocol: 1
title: One proton

spins:
  H: {nucleus: 1H, shift: 7.26 ppm}

experiments:
  - expno: 1  # a nutation curve, for the flip angle and the RF inhomogeneity
  - expno: 2  # inversion recovery
  - expno: 3  # Hahn echoes, or CPMG
  - expno: 4  # a spin lock: convection and exchange shorten the echoes' decay, but not this one
