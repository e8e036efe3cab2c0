"""The contents of arrays.npz."""

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from acquisition.generator.errors import spanning_mixtures
from acquisition.generator.fit import Relaxation
from acquisition.lines.measure import Measurement, Signals
from acquisition.lines.shape import solve_amplitudes
from nmrqpt import Fit
from nmrqpt.arrays import Array
from nmrqpt.bases import hermitian_basis
from nmrqpt.superoperators import from_real


def stored_arrays(relaxation: Relaxation) -> dict[str, Array]:
    """By name; docs/results.md gives their shapes and units."""
    fit, grid, plan = relaxation.fit, relaxation.grid, relaxation.dataset.file.protocol.tomography
    modes, range_share = fewest_modes(fit)
    arrays = {
        "hamiltonian": fit.hamiltonian,
        "relaxation": fit.relaxation,
        "lindblads": fit.lindblads,
        "error_modes": modes,
        "error_range_share": range_share,
        "basis": np.array(hermitian_basis(len(fit.hamiltonian))[1:]),
        "equilibrium": relaxation.system.equilibrium[1:],
    }
    if len(relaxation.system) <= 2:  # for three spins it would take 126 MB
        flat = modes.reshape(len(modes), -1)
        arrays["covariance"] = flat.T @ flat
    if grid and plan:
        arrays |= {
            "delays_s": np.array(plan.delays),
            "inputs": grid.inputs,
            "states": grid.tomography.states,
            "states_sigma": np.sqrt(np.diagonal(grid.tomography.covariances, axis1=2, axis2=3)),
            "states_used": grid.tomography.whole,
            "states_fitted": grid.fitted,
            "propagators": from_real(grid.propagators),
        }
        if plan.refocus:
            arrays["echo"] = grid.echo
    return arrays | stored_spectra(relaxation.measurement)


def stored_spectra(measurement: Measurement) -> dict[str, Array]:
    """`spectrum_1H` and so on."""
    return {f"spectrum_{nucleus}": _spectrum(own) for nucleus, own in measurement.signals.items()}


def fewest_modes(fit: Fit) -> tuple[Array, Array]:
    """The same errors of R in no more modes than R has parameters; most were the apparatus's."""
    modes, range_share = fit.modes.relaxation[:, 1:, 1:], fit.modes.range_share
    mixtures = spanning_mixtures(modes)
    shares, turn = np.linalg.eigh((mixtures.T * range_share) @ mixtures)
    return np.tensordot((mixtures @ turn).T, modes, 1), np.clip(shares, 0, 1)


def _spectrum(signals: Signals) -> Array:
    """(3, points): ppm, then the absorption spectrum of one large FID, and its fit.

    The fit stands in for the first points, which the digital filter spoils.
    """
    spectra, header = signals.spectra, signals.channel.header
    band, shape, grid = spectra.band, spectra.fit.shape, signals.channel.grid
    candidates = spectra.amplitudes.coordinates[: None if grid is None else grid.shape[2]]
    # By the sum of the sizes, a row that shows every line beats one with a single large line.
    row = spectra.values[
        np.abs(candidates).reshape(len(candidates), 2, -1).max(axis=1).sum(axis=1).argmax()
    ]
    basis = band.transform(shape.signals(band.times_s))
    amplitudes = solve_amplitudes(basis, row[None])[0]
    missed = np.zeros(len(band.times_s), dtype=complex)
    missed[band.bins] = row - amplitudes @ basis

    early = int(band.times_s[0] * header.sweep_hz)
    times_s = band.times_s[0] + np.arange(-early, len(missed)) / header.sweep_hz
    # The readout need not leave every line in phase, so each is turned by its own angle.
    fitted = np.abs(amplitudes) @ shape.signals(times_s)
    window = np.cos(np.pi / 2 * times_s / times_s[-1]) * np.where(times_s == times_s[0], 0.5, 1)
    size = next_fast_len(4 * len(times_s))
    axis_hz = np.fft.fftfreq(size, 1 / header.sweep_hz)
    nearest = np.abs(axis_hz[:, None] - shape.frequencies_hz).argmin(axis=1)
    delay = np.exp(-2j * np.pi * axis_hz * times_s[0])
    model = (fft(fitted * window, size) * delay).real
    residual = fft(np.pad(ifft(missed, norm="ortho"), (early, 0)) * window, size) * delay
    residual = (residual * np.exp(-1j * np.angle(amplitudes))[nearest]).real
    shown = np.flatnonzero(
        np.any([(axis_hz > a) & (axis_hz < b) for a, b in signals.located.windows], axis=0)
    )
    shown = shown[np.argsort(-axis_hz[shown])]
    ppm = np.array([header.ppm(offset) for offset in axis_hz[shown]])
    return np.vstack([ppm, np.array([model + residual, model])[:, shown] / model.max()])
