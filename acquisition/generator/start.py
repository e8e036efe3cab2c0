"""Where the joint fit starts: the phase sense, the receivers, the flip angles and one rate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from acquisition.generator.joint import JointData
from acquisition.generator.parameters import Key
from acquisition.generator.receiver import FREE_SIGMA
from acquisition.physics.ensemble import Channel, Ensemble
from acquisition.physics.normal import normal_form
from acquisition.physics.schedule import Evolutions, times_i
from acquisition.physics.spread import has_train
from nmrqpt.arrays import Array
from nmrqpt.superoperators import precession

# Trial rates, times the longest step. They are a factor of 3.6 apart, so one is within a factor of
# two of any rate in the range, and Gauss–Newton converges from there.
_RATES = np.geomspace(0.1, 3000, 9)
# Trial flip angles beside the nominal one. One of the three is within 8 %, which is near enough.
_FLIP_SCALES = (0.85, 1.15)
# A guess is tried on so many of the first rows, and as many of the rest.
_TRIAL_ROWS = 40
# Another guess is taken only if it lowers the misfit by this factor, so that ties keep the usual.
_BETTER = 0.98
# RF inhomogeneity looks much like a pulse that is too short, or too long, so another flip angle
# must do far better. So must a coil without any.
_MUCH_BETTER = 0.4
_ASPECTS = ("senses", "rate_per_s", "polarisation", "rate_per_s", "even", "senses", "flip_scales")
# Guesses are tried on an ordinary coil. Perfect pulses would keep what any real train dephases.
_B1_OFFSETS, _B1_WEIGHTS = (-0.2, -0.01, 0.06), (0.14, 0.34, 0.52)
_BEYOND_THE_FIDS = 2.0

Gains = dict[Key, tuple[complex, float]]


@dataclass(frozen=True)
class Guess:
    """senses, flip_scales: for each of the system's channels. rate_per_s: of all operators alike.

    polarisation: of the pulsed spins where the start is unknown, in units of equilibrium.
    even: as for `Ensemble`.
    """

    senses: tuple[int, ...]
    flip_scales: tuple[float, ...]
    rate_per_s: float
    polarisation: float = 1.0
    even: bool = False

    def relaxation(self, size: int) -> Array:
        """The real form (size, size) of R."""
        return np.diag(self.rate_per_s * (np.arange(size) > 0))


def best_guess(data: JointData, fastest_per_s: float = np.inf) -> Guess:
    """The guess that describes the rows outside the grid best, found one aspect at a time.

    fastest_per_s: the FIDs' own decay, which no relaxation exceeds.
    """
    others, count = data.model.others, len(data.model.apparatus.system.channels)
    firsts = [
        others[others >= span.start][: _TRIAL_ROWS // count] for span in data.model.rows_of.values()
    ]
    rows = np.union1d(np.concatenate(firsts), others[:: 1 + len(others) // _TRIAL_ROWS])
    best = Guess((1,) * count, (1.0,) * count, min(2 / float(data.times[0]), fastest_per_s))
    misfits = {best: _fitted_gains(data, best, rows)[1]}
    for aspect in _ASPECTS:
        better = _MUCH_BETTER if aspect in ("even", "flip_scales") else _BETTER
        for _ in range(count if aspect in ("senses", "flip_scales") else 1):
            for guess in _variants(data, best, aspect):
                if guess.rate_per_s > _BEYOND_THE_FIDS * fastest_per_s:
                    continue
                if guess not in misfits:
                    misfits[guess] = _fitted_gains(data, guess, rows)[1]
                if misfits[guess] < better * misfits[best]:
                    best = guess
    return best


def started(data: JointData, guess: Guess) -> JointData:
    """The data with the guess's senses, the receivers' priors centred on it, and its u."""
    apparatus = data.model.apparatus
    parameters, means = apparatus.parameters, dict[Key, Array]()
    gains, _ = _fitted_gains(data, guess, data.model.others)
    for nucleus, receiver in apparatus.receivers.items():
        first = gains[nucleus, receiver.labels[0]][0]
        keys = [key for key in receiver.priors if key[0] == "expno"]
        tied = [key for key in keys if parameters.sigmas[key][0] < FREE_SIGMA]
        alike = np.array([gains[nucleus, receiver.labels[0]], *(gains[key[1:]] for key in tied)])
        size = np.average(np.abs(alike[:, 0]), weights=alike[:, 1].real + 1e-100)
        means["gain", nucleus] = np.array([np.log(size), np.angle(first)])
        for key in keys:
            gain = gains[key[1:]][0]
            means[key] = np.array(
                [0 if key in tied else np.log(abs(gain) / size), np.angle(gain / first)]
            )
    means |= _group_gains(data, guess, gains)
    means |= {key: mean for key, (mean, _) in apparatus.neighbours.priors(guess.rate_per_s).items()}
    senses = dict(zip(apparatus.system.channels, guess.senses, strict=True))
    model = data.model.with_apparatus(
        senses=senses,
        parameters=parameters.centred(means),
        spread=replace(apparatus.spread, even=guess.even),
    )
    return replace(data, model=model, nuisance=_nuisance(data, guess))


def _variants(data: JointData, guess: Guess, aspect: str) -> Iterator[Guess]:
    senses, flips = guess.senses, guess.flip_scales
    if aspect == "senses":
        yield replace(guess, senses=tuple(-sense for sense in senses))
        for k, sense in enumerate(senses):
            yield replace(guess, senses=(*senses[:k], -sense, *senses[k + 1 :]))
    elif aspect == "flip_scales":
        for k in range(len(flips)):
            yield from (
                replace(guess, flip_scales=(*flips[:k], f, *flips[k + 1 :])) for f in _FLIP_SCALES
            )
    elif aspect == "even":
        if any(has_train(normal_form(row.steps)) for row in data.model.apparatus.rows):
            yield from (
                replace(guess, even=True, senses=tuple(k * s for s in senses)) for k in (1, -1)
            )
    elif aspect == "rate_per_s":
        yield from (replace(guess, rate_per_s=rate / float(data.times[0])) for rate in _RATES)
    elif any(row.start == "unknown" for row in data.model.apparatus.rows):
        yield from (replace(guess, polarisation=value) for value in (0.0, -1.0))


def _nuisance(data: JointData, guess: Guess) -> Array:
    apparatus = data.model.apparatus
    parameters = apparatus.parameters
    nuisance = np.zeros(len(parameters.scales))
    for nucleus, flip in zip(apparatus.system.channels, guess.flip_scales, strict=True):
        nuisance[parameters.places["flip", nucleus]] = (flip - 1) / parameters.sigmas[
            "flip", nucleus
        ]
    for key, sigmas in parameters.sigmas.items():
        if key[:2] == ("start", "unknown"):
            nuisance[parameters.places[key]] = np.where(sigmas == 1, guess.polarisation - 1, 0)
    return nuisance


def _signals(data: JointData, guess: Guess, rows: Array) -> Array:
    """(rows, 2L) the amplitudes that a guess predicts."""
    model, system = data.model, data.model.apparatus.system
    channels = {
        nucleus: Channel(flip, sense=sense)
        for nucleus, flip, sense in zip(
            system.channels, guess.flip_scales, guess.senses, strict=True
        )
    }
    size = 4 ** len(system)
    generator = precession(system.hamiltonian) + guess.relaxation(size)
    for rates, _ in model.apparatus.neighbours.priors(guess.rate_per_s).values():
        neighbours = model.apparatus.neighbours
        generator = neighbours.padded(generator) + neighbours.generator(rates)
    states = model.states(_nuisance(data, guess), np.zeros((0, size - 1)))
    coil = Ensemble(np.array(_B1_OFFSETS), weights=np.array(_B1_WEIGHTS)[:, None])
    ensemble = replace(Ensemble(even=True) if guess.even else coil, channels=channels)
    evolutions = Evolutions(system, generator, ensemble)
    return model.schedule(rows).signals(evolutions, states)


def _group_gains(data: JointData, guess: Guess, gains: Gains) -> dict[Key, Array]:
    """The logarithm of each group's complex gain, against that of the spins."""
    model, means = data.model, dict[Key, Array]()
    for nucleus, receiver in model.apparatus.receivers.items():
        if receiver.groups:
            rows = np.r_[model.rows_of[nucleus]]
            seen = (data.overlaps[rows] @ _signals(data, guess, rows)[..., None])[..., 0]
            own = len(receiver.detection) + np.arange(receiver.groups)
            ours, theirs = (
                x[:, own] + 1j * x[:, model.lines + own] for x in (seen, data.coordinates[rows])
            )
            ours *= np.array([gains[nucleus, row.receiver][0] for row in receiver.rows])[:, None]
            ratios = np.sum(ours.conj() * theirs, axis=0) / (
                np.sum(np.abs(ours) ** 2, axis=0) + 1e-99
            )
            logs = np.log(np.where(ratios == 0, 1, ratios))
            means["group", nucleus] = np.r_[logs.real, logs.imag]
    return means


def _fitted_gains(data: JointData, guess: Guess, rows: Array) -> tuple[Gains, float]:
    """By nucleus and receiver, the best complex gain and the energy behind it; then the χ² left.

    The groups take no part, since each has a gain of its own.
    """
    model, receivers = data.model, data.model.apparatus.receivers
    lines = np.array([len(receivers[model.apparatus.rows[k].nucleus].detection) for k in rows])
    of_spins = np.tile(np.arange(model.lines) < lines[:, None], 2)
    signals = _signals(data, guess, rows) * of_spins
    own = np.stack([signals, times_i(signals)], axis=2)
    columns, measured = data.overlaps[rows] @ own, data.coordinates[rows] * of_spins
    groups: dict[Key, list[int]] = {}
    for place, row in enumerate(model.apparatus.rows[k] for k in rows):
        groups.setdefault((row.nucleus, row.receiver), []).append(place)
    gains, misfit = {}, 0.0
    for key, places in groups.items():
        design, target = columns[places].reshape(-1, 2), measured[places].ravel()
        gain = np.linalg.lstsq(design, target)[0]
        misfit += float(np.sum((target - design @ gain) ** 2))
        gains[key] = (complex(*gain) or 1.0, float(np.sum((design @ gain) ** 2)))
    return gains, misfit
