"""The public `Results`: the stored ones, which Jupyter shows as a short report."""

import os

from acquisition.report.formats.html import fragment
from acquisition.report.sections import Contents
from acquisition.results import store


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

    def _repr_html_(self) -> str:
        """What Jupyter shows."""
        return fragment(Contents(self).document(["summary", "relaxation"]))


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
