"""Fits of a known R with a known covariance, as an experiment with spin locks would give."""

import numpy as np

from acquisition.mechanisms import explain_relaxation
from acquisition.physics.redfield import Anisotropy, larmor_rad_s, random_fields, tumbling
from acquisition.physics.spins import SpinSystem
from acquisition.protocol.schema import Molecule
from nmrqpt import ErrorModes, Fit
from nmrqpt.bases import gell_mann
from nmrqpt.model.structures import liquid_family
from nmrqpt.superoperators import from_real, to_real

MHZ = 400.0
PROTONS, CH = ("1H", "1H"), ("1H", "13C")


def system_of(nuclei):
    return SpinSystem(tuple("ABC"[: len(nuclei)]), tuple(nuclei), (), np.zeros(len(nuclei)))


def pair(correlation_time_s, distance=2.2, nuclei=PROTONS, ppm=12.0, fields=(0.2, 0.25)):
    """The first spin's shift tensor lies along the line between the two."""
    positions, shift = [(0, 0, 0), (0, 0, distance)], Anisotropy(0, ppm, (0, 0, 1))
    relaxation = tumbling(nuclei, MHZ, correlation_time_s, positions, [shift])
    return relaxation + random_fields(nuclei, fields, 0.5)


def fit_of(relaxation, nuclei=PROTONS, error=0.015, seed=0, unmeasured=()):
    """R with noise of relative norm `error`, in directions whose error bars span a factor of 10.

    unmeasured: changes of R that the data do not see. A prior holds R at zero along them.
    """
    size, rng = len(relaxation), np.random.default_rng(seed)
    dimension, family = 2 ** len(nuclei), liquid_family(system_of(nuclei).axial)
    liquid = to_real(from_real(family.directions, gell_mann(dimension))).reshape(-1, size**2)
    hidden = np.reshape(unmeasured, (-1, size**2))
    mixed = rng.standard_normal((len(liquid) - len(hidden), len(liquid))) @ liquid
    units = np.linalg.qr(np.vstack([hidden, mixed]).T).Q.T.reshape(-1, size, size)
    blind, seen = units[: len(hidden)], units[len(hidden) :]
    sigmas = np.geomspace(1, 10, len(seen))
    sigmas *= error * np.linalg.norm(relaxation) / np.linalg.norm(sigmas)
    matrix = relaxation + np.tensordot(sigmas * rng.standard_normal(len(seen)), seen, 1)
    matrix -= np.tensordot(np.tensordot(blind, matrix, 2), blind, 1)
    modes = np.vstack([sigmas[:, None, None] * seen, 0.02 * np.linalg.norm(relaxation) * blind])
    return Fit(
        hamiltonian=np.zeros((dimension, dimension)),
        matrix=matrix,
        structure="liquid",
        reason="",
        converged=True,
        chi2=1.0,
        dof=1.0,
        p_value=0.5,
        times=np.array([10.0]),
        residual_by_delay=np.ones(1),
        noise=1.0,
        time_independent=None,
        notes=(),
        modes=ErrorModes(
            modes,
            np.zeros((len(modes), dimension, dimension)),
            np.repeat([0.0, 1.0], [len(seen), len(blind)]),
        ),
    )


def explained(fit, nuclei=PROTONS, locked=True, **molecule):
    """The mechanisms and the singlet lifetimes."""
    mhz = dict(zip(nuclei, np.abs(larmor_rad_s(nuclei, MHZ)) / (2e6 * np.pi), strict=True))
    known = Molecule.model_validate(molecule)
    return explain_relaxation(fit, system_of(nuclei), mhz, known, locked)
