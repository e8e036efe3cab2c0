# Two protons with hard pulses only, and refocused delays that forgive imperfect shims.
#
# The readouts' delays are multiples of 1/(4 x the shift difference), here 1.55 ms for 161.6 Hz
# (0.54 ppm at 300 MHz). Scale them to your spins and your magnet, or let `nmrqpt plan` write
# a protocol with its pulse programs.
protocol: 1
title: Two protons, hard pulses and refocused delays

spins:
  H1: {nucleus: 1H, shift: 7.60 ppm}
  H2: {nucleus: 1H, shift: 7.06 ppm}
couplings:
  - {spins: [H1, H2], j: 6 Hz}

tomography:
  delays: [0 s, 0.4 s, 0.8 s, 1.6 s, 3.2 s]
  # A 180 degree x pulse halfway through every delay. The zero delay must have it too.
  refocus: true
  inputs: [p01, p02, p03, p04, p05, p06, p07, p08, p09, p10, p11, p12, p13, p14, p15, p16]
  # Steps in time order. Pulses alone never show XX + YY + ZZ; the delays bring it out.
  # Write phases as the pulse program has them: the console's sense of y is measured.
  readouts:
    - {name: none, steps: []}
    - {name: 90x, steps: [{pulse: 90, phase: x}]}
    - {name: 90y, steps: [{pulse: 90, phase: y}]}
    - {name: 45y, steps: [{pulse: 45, phase: y}]}
    - {name: u-90x, steps: [{delay: 1.55 ms}, {pulse: 90, phase: x}]}
    - {name: u-90xy, steps: [{delay: 1.55 ms}, {pulse: 90, phase: 45 deg}]}
    - {name: 2u-45x, steps: [{delay: 3.1 ms}, {pulse: 45, phase: x}]}
    - name: 90x-u-90y
      steps: [{pulse: 90, phase: x}, {delay: 1.55 ms}, {pulse: 90, phase: y}]
  order: [delay, input, readout]
  expnos: 20-24
  reference: 10  # equilibrium, with neither a delay nor its 180 degree pulse

checks:
  - {kind: inversion-recovery, expno: 2, tolerance: 10 %}
  - {kind: cpmg, expno: 3, tolerance: 10 %}
