"""The tomography grid: every input with every delay and readout, as in the paper."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from acquisition.physics.sequence import Delay, Pulse, Steps
from acquisition.plan.evolutions import refocusing
from acquisition.plan.request import Request, rounded
from acquisition.plan.runs import Run
from acquisition.plan.scan import Scan
from acquisition.plan.selection import least_variance
from acquisition.plan.sequences import Search, spanning_preparations

# The reference is taken as equilibrium. This leaves 0.1 % unrecovered even if T1 is twice as long.
_RELAXED_T1 = 14
# Every direction counts here, however faint; this only keeps the first choices finite.
_RIDGE = 1e-5
# One more than a state needs, so that the tomography can be tested against itself.
_READOUTS = {1: 3, 2: 5}


@dataclass(frozen=True, eq=False)
class Grid:
    """condition_numbers: of the input states and of the readouts; 1 would be perfect."""

    inputs: tuple[Steps, ...]
    delays_s: tuple[float, ...]
    readouts: tuple[Steps, ...]
    refocus: bool
    condition_numbers: tuple[float, float]

    def references(self, scan: Scan) -> list[Run]:
        """For each nucleus, equilibrium under each readout."""
        request = scan.request
        relaxed_s = max(rounded(_RELAXED_T1 * max(request.t1_s), 2), scan.recovery_s)
        rows = [scan.row(readout, recovery_s=relaxed_s) for readout in self.readouts]
        return [
            scan.run("reference", "Reference", n, rows, d1_s=relaxed_s) for n in request.channels
        ]

    def runs(self, scan: Scan) -> list[Run]:
        """One EXPNO for each nucleus and input, with a row for each delay and readout."""
        delays = [
            (Delay(t / 2), *refocusing(), Delay(t / 2)) if self.refocus else (Delay(t),)
            for t in self.delays_s
        ]
        return [
            scan.run(
                "grid",
                "Tomography",
                nucleus,
                (scan.row(steps, *parts) for parts in product(delays, self.readouts)),
            )
            for nucleus in scan.request.channels
            for steps in self.inputs
        ]


def make_grid(request: Request, recovery_s: float) -> Grid:
    """4ⁿ inputs that spread evenly over all states, and readouts that determine any state.

    The first readout is a plain 90° x pulse, and the second a y pulse, which shows the phase sense.
    """
    assert request.delays_s is not None
    search = Search(request, request.centres_ppm)
    words, states = search.preparations()
    inputs = spanning_preparations(states, 4 ** len(request), _RIDGE)

    plain: list[Steps] = [(Pulse(90),), (Pulse(90, 90),)]
    endings, signals = search.readouts(request.channels, brief=True)
    first = [search.detector(request.channels) @ search.propagators(steps) for steps in plain]
    signals = np.concatenate([np.stack(first, axis=1), signals], axis=1)
    pools = [np.array([0]), np.array([1])]
    pools += [np.arange(2, signals.shape[1])] * (_READOUTS[len(request)] - 2)
    readouts = least_variance(signals, pools, _RIDGE)

    matrices = states[:, inputs], signals[:, readouts].reshape(2, -1, states.shape[2])
    input_condition, readout_condition = (float(np.linalg.cond(m).max()) for m in matrices)
    optimal = request.delays_s == "optimal"
    return Grid(
        tuple(map(words.steps, inputs)),
        best_delays_s(request, recovery_s)
        if optimal
        else tuple(sorted(map(float, request.delays_s))),
        (*plain, *(endings.steps(index - 2) for index in readouts[2:])),
        request.refocus,
        (input_condition, readout_condition),
    )


def best_delays_s(request: Request, recovery_s: float) -> tuple[float, ...]:
    """Zero and the four delays in a geometric series that give T1 and T2 best for their time.

    Left free, the delays would gather at two values, and could not test the model.
    """
    ladders = [
        (0.0, *(rounded(longest / ratio**k, 2) for k in (3, 2, 1, 0)))
        for longest in np.geomspace(0.7 * min(request.t2_s), 3 * max(request.t1_s), 7)
        for ratio in (1.5, 2, 3)
    ]
    return min(ladders, key=lambda delays_s: delay_cost(request, delays_s, recovery_s))


def delay_cost(request: Request, delays_s: Sequence[float], recovery_s: float) -> float:
    """Magnet time × Σ (σ_T/T)², over A exp(−t/T) of unknown A for each T1 and T2, at unit noise."""
    ratios = np.array(delays_s) / np.array([*request.t1_s, *request.t2_s])[:, None]
    weights = np.exp(-2 * ratios) + 1e-100
    means = np.average(ratios, axis=1, weights=weights, keepdims=True)
    variances = 1 / (np.sum(weights * (ratios - means) ** 2, axis=1) + 1e-100)
    return float(variances.sum() * sum(recovery_s + delay for delay in delays_s))
