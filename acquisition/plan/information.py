"""What each candidate row would tell about R, from the derivatives of the forward model."""

from collections.abc import Sequence

import numpy as np

from acquisition.physics.ensemble import Channel, Ensemble
from acquisition.physics.evolution import Evolution
from acquisition.physics.replay import replay
from acquisition.physics.sequence import Delay
from acquisition.plan.curves import Family
from acquisition.plan.runs import Run, as_run
from acquisition.plan.samples import scenarios
from acquisition.plan.scan import Scan
from acquisition.plan.sequences import Search
from nmrqpt.arrays import Array
from nmrqpt.bases import coefficients, coherence_mask, gell_mann, pauli_names
from nmrqpt.model.structures import liquid_family
from nmrqpt.superoperators import precession


def information(
    scan: Scan, families: Sequence[Family], fixed: Sequence[Run]
) -> tuple[Array, Array, Array]:
    request = scan.request
    n, system = len(request), request.system()
    turn = coefficients(
        gell_mann(2**n)
        if len(gell_mann(2**n)) == 4**n
        else np.concatenate([np.eye(2**n)[None], gell_mann(2**n)])
    ).real
    raw = turn.T @ liquid_family(system.axial).directions @ turn
    directions = np.linalg.svd(raw.reshape(len(raw), -1), full_matrices=False).Vh.reshape(raw.shape)
    p, c = len(directions), len(request.channels)
    names = pauli_names(n)
    all_j, all_k, all_t = [], [], []
    for scenario in scenarios(request):
        ensemble = Ensemble(channels={x: Channel(sense=scenario.sense) for x in request.channels})
        rows, cache = [], {}
        for family in families:
            key = tuple(family.evolving.carriers_ppm.values())
            if key not in cache:
                own = request.system(family.evolving.carriers_ppm)
                free = precession(own.hamiltonian) + scenario.relaxation
                cache = {
                    key: (
                        Evolution(own, free, ensemble, directions),
                        Evolution(own, free, ensemble, locks_at_most=True),
                        Search(request, family.evolving.carriers_ppm),
                    )
                }
            evolution, most, search = cache[key]
            detector = search.detector((family.observed,))
            detector = np.column_stack([np.zeros(len(detector)), detector])
            size = (
                np.abs(system.polarisations[system.spins_of(family.observed)[0]]).max()
                * np.abs(system.lines(family.observed).detection[:, 1:]).max()
            )
            detector *= request.mean(request.snr, family.observed) / 1.7 / size * scan.scans**0.5
            (rec,) = evolution.factors(Delay(scan.recovery_s))
            maps = np.array([most.merged(as_run(s)).value[0] for s in family.preparations])
            starts = (maps @ rec.value[0][:, 0]).T
            dstarts = maps @ rec.by_generator.dense()[0][:, :, 0].T  # K n p
            readouts = [as_run(s) for s in family.readouts]
            K, D, R = family.shape
            block = np.zeros((K, D, R, len(detector), p + c))
            for d, t in enumerate(family.delays_s):
                steps = family.evolving.steps(t)
                got = replay(evolution, starts, steps, readouts, detector, 1e-3, True)
                doubt = replay(most, starts, steps, readouts, detector).signal - got.signal
                j = got.by_generator.transpose(2, 1, 0) + got.by_start[0] @ dstarts
                block[:, d, :, :, :p] = j.reshape(K, R, -1, p)
                block[:, d, :, :, p + request.channels.index(family.observed)] = (
                    got.signal.T.reshape(K, R, -1)
                )
                block[:, d] /= np.sqrt(1 + (doubt.T.reshape(K, R, -1) ** 2).mean(axis=2))[
                    ..., None, None
                ]
            block = block.reshape(-1, len(detector), p + c)
            if len(detector) > 8:
                block = np.linalg.eigh(block @ block.mT).eigenvectors[:, :, -8:].mT @ block
            rows.append(block)
        m = max(b.shape[1] for b in rows)
        all_j.append(
            np.concatenate([np.pad(b, ((0, 0), (0, m - b.shape[1]), (0, 0))) for b in rows])
        )
        r = scenario.relaxation
        all_k.append(np.diag([(2 / np.diag(r).mean()) ** 2] * p + [1 / 0.003**2] * c))
        t = [np.eye(p) / np.linalg.norm(r)]
        for k in range(n):
            z = names.index("I" * k + "Z" + "I" * (n - k - 1))
            mask = coherence_mask(n, k)
            t.append(
                [
                    directions[:, z, z] / r[z, z] / n**0.5,
                    directions[:, mask, mask].mean(1) / r[mask, mask].mean() / n**0.5,
                ]
            )
        flat = all_j[-1].reshape(-1, p + c)[:, :p]
        e, v = np.linalg.eigh(flat.T @ flat)
        seen = v[:, e > 2e-3 * np.median(e)]
        all_t.append(np.pad(np.vstack(t) @ seen @ seen.T, ((0, 0), (0, c))))
    return np.array(all_j), np.array(all_k), np.array(all_t)
