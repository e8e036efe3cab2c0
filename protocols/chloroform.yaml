# Carbon-13 chloroform: two nuclei, observed in turn.
#
# Every FID is acquired twice, once for each nucleus, without decoupling. NUC1 tells them apart.
# Carbon's T1 is long: give D1 five times that, or the reference is not equilibrium.
protocol: 1
title: 13C-chloroform

spins:
  H: {nucleus: 1H, shift: 7.26 ppm}
  C: {nucleus: 13C, shift: 77.4 ppm}
couplings:
  - {spins: [H, C], j: 210 Hz}

tomography:
  delays: [0 s, 0.4 s, 0.8 s, 1.6 s, 3.2 s]
  inputs: [II, IX, IY, IZ, XI, XX, XY, XZ, YI, YX, YY, YZ, ZI, ZX, ZY, ZZ]
  # Each nucleus has its own channel, so a hard pulse is selective. The first letter is H's.
  readouts: [II, IX, IY, XI, YI, XX]
  order: [delay, input, readout]
  expnos: [20-24, 30-34]  # the whole grid for H, then again for C
  reference: [10, 11]     # likewise

# A check observes the nucleus of its own EXPNO, and pulses that nucleus alone.
checks:
  - {kind: inversion-recovery, expno: 2, tolerance: 10 %}
