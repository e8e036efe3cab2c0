# A Bell state and a CNOT gate of carbon-13 chloroform: density matrix, process matrix, fidelities.
#
# Every FID is acquired twice, once for each nucleus, without decoupling. NUC1 tells them apart.
# Keep RG, the sweep and the carrier of a nucleus the same in all EXPNOs.
# `nmrqpt demo --gates` simulates data for this protocol.
protocol: 1
title: A Bell state and a CNOT of 13C-chloroform

spins:
  H: {nucleus: 1H, shift: 7.26 ppm}
  C: {nucleus: 13C, shift: 77.4 ppm}
couplings:
  - {spins: [H, C], j: 210 Hz}

tomography:
  # For each spin: I for nothing, X or Y for a 90 degree pulse. The first letter is H's.
  # Leave `readouts` out to take them from the reference's stored pulse programs.
  readouts: [II, IX, IY, XI, YI, XX, XY]
  reference: [10, 11]  # thermal equilibrium, one FID for each readout: H, then C

  # Each state has one FID for each readout and nucleus. For states alone, end the protocol here.
  states:
    - {name: bell, expnos: [30, 31], target: [1, 0, 0, 1]}

  # The inputs as they are prepared, without a gate. Their names are only names.
  delays: [0 s]
  inputs: [II, IX, IY, IZ, XI, XX, XY, XZ, YI, YX, YY, YZ, ZI, ZX, ZY, ZZ]
  order: [delay, input, readout]
  expnos: [20, 21]
  # The same inputs and readouts again, with the gate between them. The target is a common
  # gate's name, or a file with the unitary. Its control is the first of `spins`.
  gates:
    - {name: cnot, expnos: [40, 41], target: cnot, spins: [H, C]}

reports:
  - {format: html}
  - {format: pdf}
  - {format: csv}
