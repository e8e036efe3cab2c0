"""Random pairs of spins on random probes, from plan to verdict: python -m benchmarks.random_pairs

The data come from the independent simulated spectrometer in ../shared/lab, which is not part of
this repository. Each case takes about 15 s of one core.
"""

import argparse
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from acquisition import InputError
from benchmarks.lab import analysed, lab_modules

# The second spin of every fourth case: its shift, the range of J in Hz, and its distance in Å.
PARTNERS = {"13C": (70, (125, 220), 1.09), "19F": (-120, (8, 55), 2.2), "31P": (10, (10, 600), 2)}


def between(rng, low, high):
    """Uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def profile(terms, rms):
    """The terms in z, z², ..., scaled to this rms over the coil."""
    along = np.polyval([*terms[::-1], 0], np.linspace(-1, 1, 41))
    return tuple(terms * rms / along.std())


def random_probe(labs, rng, seed):
    b1 = np.zeros(8)
    b1[[0, 2]], b1[1::2] = rng.normal(0, 0.08, 2), -rng.dirichlet([0.5] * 4)
    return labs.Lab(
        mhz=float(rng.choice([300.13, 400.13, 600.13])),
        seed=seed,
        shim_hz=profile(rng.normal(size=4), between(rng, 0.08, 0.4)),
        b1=profile(b1, rng.uniform(0.025, 0.09)),
        flip=rng.uniform(0.98, 1.02),
        low_power=(rng.uniform(0.9, 1.08), rng.uniform(-10, 10)),
        phase_sense=int(rng.choice([-1, 1])),
        lock_hz=rng.uniform(0.003, 0.025),
        lock_s=between(rng, 0.2, 5),
        shift_drift_hz=rng.uniform(0, 0.05),
        dead_us=rng.uniform(4, 25),
        jitter=rng.uniform(0.0005, 0.005),
        noise=between(rng, 0.015, 0.12),
    )


def random_sample(labs, rng, mhz, unlike):
    """A pair beside a solvent line. The plan's T1 and T2 are up to 1.7 times off."""
    j_hz, distance, time_s = between(rng, 2, 16), rng.uniform(1.8, 3), between(rng, 5e-12, 1e-9)
    nuclei, shifts = ("1H", "1H"), (6 + max(between(rng, 0.1, 2), 4 * j_hz / mhz), 6)
    anisotropy = (0, rng.uniform(0, 10), rng.normal(size=3))
    if unlike:
        nuclei = ("1H", str(rng.choice(list(PARTNERS))))
        ppm, couplings_hz, distance = PARTNERS[nuclei[1]]
        shifts, j_hz, time_s = (6, ppm), between(rng, *couplings_hz), between(rng, 2e-12, 5e-11)
        anisotropy = (1, rng.uniform(-60, 60), rng.normal(size=3))
    places, fields = [(0, 0, 0), (0, 0, distance)], [between(rng, 0.05, 0.5) for _ in nuclei]
    matrix = labs.tumbling(nuclei, mhz, time_s, places, [anisotropy], fields, rng.uniform(0, 0.8))
    molecule = labs.Molecule(shifts, matrix, {(0, 1): j_hz}, nuclei if unlike else ())
    truth, off = labs.truth(molecule), between(rng, 0.6, 1.7)
    t1_s, t2_s = (off * np.mean(truth[key]) for key in ("t1_s", "t2_s"))
    typed = ",".join(f"{ppm + rng.normal(0, 0.002):.4f}" for ppm in shifts)
    options = f"--nucleus {','.join(nuclei)} --shifts {typed} --mhz {mhz} --t1 {t1_s:.3g}"
    options += f" --t2 {min(t1_s, t2_s):.3g} --j {j_hz * rng.uniform(0.97, 1.03):.3g}"
    solvent_ppm = shifts[0] + (j_hz / 2 + between(rng, 4, 60)) / mhz
    return labs.Sample(options, [molecule, labs.singlet(solvent_ppm, between(rng, 0.05, 3))])


def one_case(seed):
    """Its line of the table, its status, and the errors in σ of T1 and T2, and of R's entries."""
    labs, rng = lab_modules()[0], np.random.default_rng(seed)
    probe = random_probe(labs, rng, seed)
    sample, minutes = random_sample(labs, rng, probe.mhz, seed % 4 == 3), (20, 40, 60)[seed % 3]
    with tempfile.TemporaryDirectory() as folder:
        try:
            results = analysed(sample, probe, minutes, Path(folder))
        except InputError as error:
            return f"{seed:4}{minutes:8}  refused: {str(error).split(': ', 1)[-1]}", 2, [], []
    molecule, found = sample.molecules[0], results.relaxation
    times = [
        (estimate.value - true) / estimate.sigma
        for key in ("t1_s", "t2_s")
        for estimate, true in zip(
            getattr(results, key).values(), labs.truth(molecule)[key], strict=True
        )
    ]
    tested = np.triu(found.determined) & (np.array(found.sigma) > 1e-9)
    entries = (found.matrix - molecule.relaxation)[tested] / np.array(found.sigma)[tested]
    error = labs.matrix_error(molecule, {"relaxation": found.model_dump()})
    line = f"{seed:4}{minutes:8}{error:8.2%}{np.abs(entries).max():13.1f}{results.status:8}  "
    return line + " ".join(w.code for w in results.warnings), results.status, times, entries


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=60)
    count, cases = parser.parse_args().cases, []
    lab_modules()
    print("case minutes       R  worst entry, σ  status")
    with ProcessPoolExecutor() as pool:
        for line, *case in pool.map(one_case, range(count)):
            print(line, flush=True)
            cases.append(case)
    statuses, *errors = zip(*cases, strict=True)
    print(f"Of {count} runs, {statuses.count(1)} failed and {statuses.count(2)} were refused.")
    for name, parts in zip(("T1 and T2", "Entries of R"), errors, strict=True):
        sizes = np.abs(np.concatenate(parts))
        print(f"{name}: {np.mean(sizes < 1.96):.1%} within 1.96 σ, the worst {sizes.max():.1f} σ")


if __name__ == "__main__":
    main()
