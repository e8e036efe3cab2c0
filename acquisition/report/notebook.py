"""The public `Results`: the stored ones, which Jupyter shows as a short report."""

import os

from acquisition.report.formats.html import fragment
from acquisition.report.sections import Contents
from acquisition.results import store
from acquisition.results.qobj import QutipObjects, checked_lindblads, qutip
from nmrqpt.arrays import Array


class Results(store.Results):
    """The results of one run, from `run_protocol` or `load_results`.

    summary: results.json. Its keys are attributes of the results too.
    arrays: arrays.npz, by name. docs/results.md describes both.

    A key that results.json does not have raises AttributeError.

    >>> results = load_results("results")
    >>> results.status, results.hamiltonian.shape
    (0, (4, 4))
    >>> print(f"T2 = {results.t2_s['H1'].value:.1f} s")
    T2 = 2.6 s
    """

    @property
    def lindblad_operators(self) -> Array:
        """(k, d, d) in 1/√s, largest first.

        Warns if they hold rates that the data do not determine, such as a T2 when only T1 was
        measured. Raises ValueError if the run did not measure R at all.
        """
        return checked_lindblads(self)

    def to_qutip(self) -> QutipObjects:
        """The run as QuTiP objects, with `dims` as `qutip.tensor` gives them.

        Its attributes are `hamiltonian`, `lindblad_operators` and `equilibrium`, and its methods
        `state(name)` and `gate(name)`. Each warns if the data do not determine what it returns.
        Raises ModuleNotFoundError without QuTiP, and ValueError for a run of groups alone.
        """
        if not self.summary.relaxation.basis:
            raise ValueError("this run has only groups, which have no density matrix")
        qutip()
        return QutipObjects(self)

    def _repr_html_(self) -> str:
        """What Jupyter shows."""
        found = self.summary
        shown = {"states": found.states, "gates": found.gates, "relaxation": found.has_relaxation}
        names = ["summary", *(name for name, measured in shown.items() if measured)]
        return fragment(Contents(self).document(names))


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read what `nmrqpt run` wrote, with this release or an earlier one.

    folder: the results folder, or the results.json in it. The raw data are not needed.

    Raises InputError if the folder is missing, damaged or of a later format.

    >>> results = load_results("results")
    >>> print(f"T1 = {results.t1_s['H1'].value:.1f} s")
    T1 = 5.6 s
    """
    stored = store.load_results(folder)
    return Results(stored.summary, stored.arrays)
