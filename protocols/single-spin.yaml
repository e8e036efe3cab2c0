# One spin: T1 and T2 from inversion recovery, echoes and a spin lock, fitted together.
#
# This describes experiments that you set up yourself. `nmrqpt plan --shifts PPM --mhz MHZ` writes
# better ones, with their pulse programs. Put the carrier some 10 Hz beside the line.
protocol: 1
title: One proton

spins:
  H: {nucleus: 1H, shift: 7.26 ppm}

# Steps run from the end of the recycle delay to the FID, and `vdlist` is the row's entry of the
# EXPNO's list. `start: equilibrium` needs a recycle delay of 7 T1. Leave it out if yours is
# shorter, and the starting polarisation is fitted.
experiments:
  # Four rows that show the flip angle, the spread of B1 and the console's sense of y.
  - expno: 1
    start: equilibrium
    row_steps: [[{pulse: 90}], [{pulse: 90, phase: y}], [{pulse: 180}], [{pulse: 450}]]
  - expno: 2
    start: equilibrium
    steps: [{pulse: 180}, {gradient: true}, {delay: vdlist}, {pulse: 90}]
  - expno: 3
    start: equilibrium
    steps: [{pulse: 90}, {delay: vdlist}, {pulse: 180, phase: y}, {delay: vdlist}]
  # Convection and exchange shorten the echoes' decay, but not this one.
  - expno: 4
    start: equilibrium
    steps: [{pulse: 90, phase: y}, {lock: 1000 Hz, length: vdlist}]
