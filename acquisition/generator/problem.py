"""From the measured lines of a data set to the problem that the joint fit solves."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from acquisition.dataset.survey import Dataset
from acquisition.generator.apparatus import Apparatus
from acquisition.generator.joint import JointData
from acquisition.generator.model import Model
from acquisition.generator.neighbours import Neighbours, weights
from acquisition.generator.receiver import Receiver
from acquisition.lines.measure import Measurement, Signals
from acquisition.physics.dynamics import Dynamics
from acquisition.physics.sequence import Pulse
from nmrqpt import Knowledge
from nmrqpt.arrays import Array
from nmrqpt.bases import coherence_mask

# Steps up to this length, and up to this share of a relaxation time, change R's derivative by
# too little to matter. They still relax in the prediction itself.
BRIEF_S, BRIEF_SHARE = 0.01, 0.01
# The mean frequencies during the delays need not be exactly those during the FIDs: they drift,
# and relaxation itself shifts lines by about R²/Δω.
_OFFSET_FLOOR_HZ, _COUPLING_FLOOR_HZ = 0.005, 0.002
# 1/T2 has a prior of zero with this many times the FID's rate for σ. That hardly pulls on any rate
# which the FID allows, and forbids one ten times as large.
_FID_BOUND = 2.5
# A few rows take a minute or two: long against the lock's wander, short against the room's.
_DRIFT_ROWS = 3


def joint_data(dataset: Dataset, measurement: Measurement) -> JointData:
    """Every fitted FID's coordinates, with thermal noise alone, and the model of them."""
    neighbours = Neighbours.of(dataset, measurement.system)
    receivers = {
        nucleus: _receiver(measurement, signals, len(neighbours.numbers(nucleus)))
        for nucleus, signals in measurement.signals.items()
    }
    headers = (channel.header for channel in dataset.channels.values())
    p180_s = max(max(header.acqus.number("P", 0, 2) for header in headers), 0) * 1e-6
    # P2 may be left over from another program, or belong to a soft pulse: hence 100 µs at most.
    model = Model(
        Apparatus.of(neighbours, receivers, min(p180_s, 1e-4), *_widths_hz(measurement)),
        BRIEF_S,
    )
    coordinates, overlaps = [], []
    for nucleus, signals in measurement.signals.items():
        amplitudes = [spectra.amplitudes for _, spectra in signals.parts]
        own = signals.spectra.fit.shape.own
        padding = np.kron(np.eye(2), np.eye(model.lines, own))
        coordinates.append(signals.gathered([a.coordinates for a in amplitudes]) @ padding.T)
        overlaps.append(padding @ signals.gathered([a.overlaps for a in amplitudes]) @ padding.T)
        if groups := neighbours.signals.get(nucleus):
            places = own + np.arange(len(groups.names)) + model.lines * np.arange(2)[:, None]
            roots = weights(groups)[:, None]
            measured = groups.table("amplitudes").T
            coordinates[-1][:, places] = roots * np.stack([measured.real, measured.imag], axis=1)
            overlaps[-1][:, places, places] = roots
    return JointData.of(model, np.concatenate(coordinates), np.concatenate(overlaps))


def knowledge(measurement: Measurement) -> Knowledge:
    """The priors: H as the line fit found it, with that covariance plus the floors; the coherence
    orders that R keeps; the 180° pulse, which defines the part of R that an echo hides; and the
    FIDs' decay, which bounds each 1/T2."""
    system = measurement.system
    offsets = np.arange(len(system.values_hz)) < len(system)
    floors = np.diag(np.where(offsets, _OFFSET_FLOOR_HZ, _COUPLING_FLOOR_HZ) ** 2)
    root = np.linalg.cholesky(measurement.covariance_hz2 + floors).T
    echo = Dynamics(system).propagator([Pulse(180)]).round(12)
    masks = [
        coherence_mask(len(system), spin) / (_FID_BOUND * rate)
        for nucleus, rate in fid_rates_per_s(measurement).items()
        for spin in system.spins_of(nucleus)
    ]
    bounds = np.array([np.diag(mask / np.count_nonzero(mask)) for mask in masks])
    terms = np.tensordot(root, system.terms, 1)
    return Knowledge(system.hamiltonian, terms, system.axial, echo, bounds)


def fid_rates_per_s(measurement: Measurement) -> dict[str, float]:
    """By observed nucleus, 1/T2* of its widest line. No 1/T2 can be larger."""
    shapes = {nucleus: s.spectra.fit.shape for nucleus, s in measurement.signals.items()}
    return {
        nucleus: max(np.pi * shape.width_hz, float(shape.rates_per_s[: shape.own].max()), 1e-3)
        for nucleus, shape in shapes.items()
    }


def drifts_hz(measurement: Measurement) -> Array:
    """(rows, spins): how far each observed spin's shift had drifted when each row was acquired.

    It is read from the FIDs, as a mean over neighbouring rows that is weighted by their signal.
    """
    system, parts = measurement.system, []
    for nucleus, signals in measurement.signals.items():
        found = [spectra.amplitudes for _, spectra in signals.parts]
        by_line = signals.gathered([amplitudes.drift_hz for amplitudes in found])
        energies = signals.gathered([amplitudes.coordinates**2 for amplitudes in found])
        energies = np.sum(np.split(energies, 2, axis=1), axis=0)
        owned = system.lines(nucleus).owners[signals.located.visible, None] == np.arange(
            len(system)
        )
        # EXPNOs may lie hours apart, so a gap of the kernel's whole reach is left between them.
        expnos = np.array([row.expno for row in signals.channel.rows])
        places = np.arange(len(expnos)) + 4 * _DRIFT_ROWS * np.cumsum(
            np.diff(expnos, prepend=0) != 0
        )
        sums = np.zeros((2, places[-1] + 1, len(system)))
        sums[:, places] = (energies * by_line) @ owned, energies @ owned
        weighted, weights = gaussian_filter1d(sums, _DRIFT_ROWS, axis=1, mode="constant")[:, places]
        parts.append(weighted / np.maximum(weights, 1))
    return np.concatenate(parts)


def row_classes(model: Model) -> Array:
    """(rows,) labels from 0: each delay of the grid is a class, as is each other EXPNO."""
    keys = [(row.nucleus, row.receiver, row.delay) for row in model.apparatus.rows]
    labels = {key: label for label, key in enumerate(dict.fromkeys(keys))}
    return np.array([labels[key] for key in keys])


def line_sizes(model: Model) -> Array:
    """(rows,) the amplitude of one line of equilibrium after a 90° pulse, if coupling is weak."""
    system = model.apparatus.system
    gammas = dict(zip(system.nuclei, np.abs(system.relative_gammas), strict=True))
    return np.array([gammas[row.nucleus] / 2 ** (len(system) / 2) for row in model.apparatus.rows])


def _widths_hz(measurement: Measurement) -> tuple[float, bool]:
    """The lines' width as the largest γ feels it, and whether they are other than Lorentzian."""
    system = measurement.system
    gammas = dict(zip(system.nuclei, np.abs(system.relative_gammas), strict=True))
    nucleus = max(measurement.signals, key=gammas.__getitem__)
    shape = measurement.signals[nucleus].spectra.fit.shape
    return float(shape.width_hz / gammas[nucleus]), bool(len(shape.coefficients))


def _receiver(measurement: Measurement, signals: Signals, groups: int) -> Receiver:
    channel, shape = signals.channel, signals.spectra.fit.shape
    settings: dict[int, object] = {}
    for part, (indices, _) in enumerate(signals.parts):
        settings |= dict.fromkeys((channel.rows[k].receiver for k in indices), part)
    return Receiver(
        channel.header.nucleus,
        measurement.system.lines(channel.header.nucleus),
        signals.located.visible,
        channel.rows,
        settings,
        max(float(np.median(shape.rates_per_s[: shape.own])), 0.1),
        1 / channel.header.sweep_hz,
        groups,
    )
