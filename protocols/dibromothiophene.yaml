# The paper's experiment: two protons, spin-selective readouts, free delays.
#
# Boulant, Havel, Pravia and Cory, Phys. Rev. A 67, 042322 (2003). Free delays see the magnet as
# well as the molecule, so this needs superb shims; hard-pulses-echo.yaml does not.
# Put a copy beside the numbered EXPNO folders, edit it, and run: nmrqpt run protocol.yaml
protocol: 1
title: 2,3-dibromothiophene, after Boulant et al. (2003)

# First guesses, as TopSpin shows them. Within 0.02 ppm is near enough.
spins:
  H1: {nucleus: 1H, shift: 7.60 ppm}
  H2: {nucleus: 1H, shift: 7.06 ppm}
couplings:
  - {spins: [H1, H2], j: 6 Hz}

tomography:
  delays: [0 s, 0.4 s, 0.8 s, 1.6 s, 3.2 s]
  # Only names: what was really prepared is measured. Two spins need at least 15.
  inputs: [II, IX, IY, IZ, XI, XX, XY, XZ, YI, YX, YY, YZ, ZI, ZX, ZY, ZZ]
  # A letter for each spin: I for nothing, X or Y for a 90 degree pulse on that spin alone.
  readouts: [II, IX, IY, XI, XX, XY, YI, YX, YY]
  order: [delay, input, readout]  # slowest to fastest
  expnos: 20-24                   # here one for each delay, but any split will do
  reference: 10                   # thermal equilibrium, one FID for each readout

# Ordinary experiments on the same sample, to hold the result against. All are optional.
checks:
  - {kind: inversion-recovery, expno: 2, tolerance: 10 %}
  - {kind: cpmg, expno: 3, tolerance: 10 %}
  - {kind: selective-inversion, expno: 4, inverted: H1}

# html, pdf, markdown or csv; `sections: [summary, checks]` chooses what goes in.
reports:
  - {format: html, file: report.html}
