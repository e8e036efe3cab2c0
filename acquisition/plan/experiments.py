"""experiments.json, which the set-up script follows, and the programs and lists that it names."""

import hashlib
from itertools import product
from typing import Any

import numpy as np

from acquisition.plan.pulse_program import Program, decimal, write_program
from acquisition.plan.runs import TIME_DIGITS, Run

# The set-up accepts a pulse up to this many times as long as planned, if the duty cycle allows
# it. Beyond that the plan's assumption that a hard pulse covers all lines may fail.
LONGEST_PULSE = 1.5


def experiment(run: Run) -> tuple[dict[str, Any], dict[str, str]]:
    """A run's entry of experiments.json, and its files: name within the plan's folder → text."""
    program = write_program(run)
    texts = {
        "pp": program.text,
        "vd": "".join(f"{decimal(round(t, TIME_DIGITS))}s\n" for t in run.vdlist_s),
        "vc": "".join(f"{count}\n" for count in run.vclist),
    }
    # TopSpin has one library for all users. With names that follow from the contents, setting up
    # a second plan cannot change the programs of one that is still in the queue.
    digest = hashlib.sha256(repr(texts).encode()).hexdigest()[:8]
    # No list with a name of more than 15 characters has been seen on TopSpin 3.
    names = {"pp": f"qpt{digest}_{run.purpose}", "vd": f"qpt{digest}", "vc": f"qpt{digest}"}
    parameters = {
        **{f"NUC{f}": nucleus for nucleus, f in run.routing.items()},
        "PULPROG": names["pp"],
        "TD": run.td,
        "SW_h": run.sweep_hz,
        "DIGMOD": "digital",
        "1 TD": len(run.rows),
        "NS": run.scans,
        "DS": 0,
        **program.parameters,
        **{f"{kind.upper()}LIST": names[kind] for kind in ("vd", "vc") if texts[kind]},
    }
    carriers_ppm = {nucleus: run.carriers_ppm[nucleus] for nucleus in run.channels}
    entry = {
        "expno": run.expno,
        "purpose": run.purpose,
        "title": run.title,
        "seconds": round(run.duration_s, 3),
        "carriers_ppm": carriers_ppm,
        "parameters": parameters,
        "load": _load(run, program),
    }
    if run.decoupled:
        entry["decoupled"], carriers_ppm[run.decoupled[0]] = run.decoupled
    return entry, {f"{kind}/{names[kind]}": text for kind, text in texts.items() if text}


def _load(run: Run, program: Program) -> dict[str, Any]:
    """What the set-up needs to work out the duty cycle for the pulses as calibrated.

    `busiest_seconds` are those that have the highest duty cycle when each channel's pulse is
    shorter, as planned or longer. Each gives, by channel, the share of hard pulses, which grows
    as the pulse, and that of low power, which grows as its square.
    """
    loads = run.loads()
    scales = np.array(list(product((1 / LONGEST_PULSE, 1, LONGEST_PULSE), repeat=loads.shape[2])))
    busiest = (loads[:, 0] @ scales.T + loads[:, 1] @ scales.T**2).round(9).argmax(axis=0)
    return {
        "p90_us": [run.p90_us[nucleus] for nucleus in run.channels],
        "fields": program.low_power,
        "busiest_seconds": [
            {"pulses": pulses, "low_power": low_power}
            for pulses, low_power in np.unique(loads[busiest].round(9), axis=0).tolist()
        ],
    }
