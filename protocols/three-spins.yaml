# Three unlike spins: each one's T1 and T2, and the cross-relaxation, without a tomography grid.
#
# This describes experiments that you set up yourself, and leaves much of R undetermined. For all
# of its 80 rates, let `nmrqpt plan --nucleus 1H,19F,13C ...` write the rows and their programs.
# Each EXPNO observes its own NUC1, and nothing is decoupled.
#
# It shows how steps are typed, for EXPNOs whose pulse programs are missing or cannot be followed.
# Otherwise leave `sequences` out, and write only: experiments: [{expno: [11-14, 21-23, 31-32]}]
protocol: 1
title: A CHF group

spins:
  H: {nucleus: 1H, shift: 5.3 ppm}
  F: {nucleus: 19F, shift: -195.2 ppm}
  C: {nucleus: 13C, shift: 85.1 ppm}
# Signs are taken as given.
couplings:
  - {spins: [H, F], j: 47.6 Hz}
  - {spins: [H, C], j: 161.3 Hz}
  - {spins: [F, C], j: -192 Hz}

# A pulse without `spins` is on all three channels at once.
sequences:
  invert-H: [{pulse: 180, spins: [H]}, {gradient: true}, {delay: vdlist}]
  invert-F: [{pulse: 180, spins: [F]}, {gradient: true}, {delay: vdlist}]
  invert-C: [{pulse: 180, spins: [C]}, {gradient: true}, {delay: vdlist}]
  90-H: [{pulse: 90, spins: [H]}]
  90-F: [{pulse: 90, spins: [F]}]
  90-C: [{pulse: 90, spins: [C]}]
  echo-H: [{delay: vdlist}, {pulse: 180, phase: y, spins: [H]}, {delay: vdlist}]
  echo-F: [{delay: vdlist}, {pulse: 180, phase: y, spins: [F]}, {delay: vdlist}]
  echo-C: [{delay: vdlist}, {pulse: 180, phase: y, spins: [C]}, {delay: vdlist}]

# `start: equilibrium` needs a recycle delay of seven times the longest T1.
experiments:
  # Observing 1H: each spin inverted in turn, and an echo.
  - {expno: 11, start: equilibrium, steps: [invert-H, 90-H]}
  - {expno: 12, start: equilibrium, steps: [invert-F, 90-H]}
  - {expno: 13, start: equilibrium, steps: [invert-C, 90-H]}
  - {expno: 14, start: equilibrium, steps: [90-H, echo-H]}
  # Observing 19F.
  - {expno: 21, start: equilibrium, steps: [invert-F, 90-F]}
  - {expno: 22, start: equilibrium, steps: [invert-C, 90-F]}
  - {expno: 23, start: equilibrium, steps: [90-F, echo-F]}
  # Observing 13C.
  - {expno: 31, start: equilibrium, steps: [invert-C, 90-C]}
  - {expno: 32, start: equilibrium, steps: [90-C, echo-C]}
