"""Results as QuTiP objects, and the warnings that go with operators the data do not fix."""

import warnings
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from acquisition.results.model import Summary
from acquisition.results.store import Results
from acquisition.results.unmeasured import BOUNDED_SHARE
from nmrqpt.arrays import Array, dagger
from nmrqpt.superoperators import from_real, precession

# An entry of R that is only bounded, but within this share of the mean rate, changes no decay by
# more than the error bar of an ordinary T1.
_HARMLESS_SHARE = 0.04
_NAMES_SHOWN = 6


@dataclass(frozen=True, eq=False, repr=False)
class QutipObjects:
    """Each attribute is made when it is read, with `dims` as `qutip.tensor` gives them.

    One that the data do not determine comes with a UserWarning that says what is missing.
    """

    results: Results

    @property
    def hamiltonian(self) -> Any:
        """H in rad/s."""
        summary = self.results.summary.of_spins
        values = summary.offsets_hz | summary.couplings_hz
        _warn(summary, "H", [name for name, value in values.items() if not value.determined])
        return self._operator(self.results.arrays["hamiltonian"])

    @property
    def lindblad_operators(self) -> list[Any]:
        """In 1/√s, as `c_ops`. They relax ρ − `equilibrium`."""
        return list(map(self._operator, checked_lindblads(self.results)))

    @property
    def equilibrium(self) -> Any:
        """The traceless part of thermal equilibrium, in which a proton's Z/√d has weight 1."""
        return self._operator(self.results.density_matrices("equilibrium"))

    def state(self, name: str) -> Any:
        """A state's `density_matrix`."""
        state = _named(self.results.summary.states, "state", name)
        gaps = [term for term, value in state.coefficients.items() if not value.determined]
        _warn(self.results.summary, f"the state {name}", gaps)
        return self._operator(state.density_matrix.array)

    def gate(self, name: str) -> Any:
        """A gate's map as a superoperator. `qutip.to_kraus` and `qutip.to_choi` convert it."""
        gate = _named(self.results.summary.gates, "gate", name)
        _warn(self.results.summary, f"the gate {name}", [] if gate.kraus else ["a part of its map"])
        matrix = from_real(np.array(gate.transfer.matrix))
        return qutip().Qobj(matrix, dims=[self._dims] * 2, superrep="super")

    @property
    def _dims(self) -> list[list[int]]:
        return [[2] * len(self.results.summary.relaxation.basis[0])] * 2

    def _operator(self, matrix: Array) -> Any:
        return qutip().Qobj(matrix, dims=self._dims)


def qutip() -> ModuleType:
    """QuTiP, which is optional."""
    try:
        return import_module("qutip")
    except ModuleNotFoundError:
        raise ModuleNotFoundError("QuTiP is not installed; `pip install qutip` adds it") from None


def checked_lindblads(results: Results) -> Array:
    """(k, d, d), with a warning if they hold rates that the fit had to guess."""
    summary = results.summary.of_spins
    if not summary.has_relaxation:
        raise ValueError("this run has no Lindblad operators, since it did not measure R")
    times = {"T1": summary.t1_s, "T2": summary.t2_s}
    gaps = [f"{t} of {n}" for t in times for n, time in times[t].items() if not time.determined]
    if not gaps and (share := _open_share(results)) > _HARMLESS_SHARE:
        gaps = [f"some rates, to within {100 * share:.0f} % of the mean rate"]
    _warn(summary, "the Lindblad operators", gaps, depth=4)
    return results.arrays["lindblads"]


def _open_share(results: Results) -> float:
    """The widest range that the data leave to a rate that acts, as a share of the mean rate.

    An entry of R between coherences whose frequencies differ by Δω averages away, all but a share
    rate/√(rate² + Δω²). No experiment sees such entries, and no prediction depends on them.
    """
    arrays, rate = results.arrays, np.mean(np.diag(results.summary.relaxation.matrix))
    frequencies, axes = np.linalg.eigh(1j * precession(arrays["hamiltonian"])[1:, 1:])
    if rate <= 0:
        return 0.0
    acting = rate / np.hypot(rate, np.subtract.outer(frequencies, frequencies))
    modes = dagger(axes) @ arrays["error_modes"][arrays["error_range_share"] > BOUNDED_SHARE] @ axes
    return float(np.max(acting * np.linalg.norm(modes, axis=0)) / rate)


def _named(entries: dict[str, Any], kind: str, name: str) -> Any:
    if name not in entries:
        known = f"expected one of {', '.join(entries)}" if entries else f"this run has no {kind}s"
        raise ValueError(f"name: {known}, got {name!r}")
    return entries[name]


def _warn(summary: Summary, what: str, gaps: list[str], depth: int = 3) -> None:
    """depth: how many calls up the user's own line is."""
    if summary.status:
        warnings.warn(
            f"This run failed, so do not trust {what}. {summary.verdict}", stacklevel=depth
        )
    if gaps:
        listed = ", ".join(gaps[:_NAMES_SHOWN]) + ", ..." * (len(gaps) > _NAMES_SHOWN)
        message = f"Of {what}, the data do not determine {listed}. What stands there is a guess."
        warnings.warn(message, stacklevel=depth)
