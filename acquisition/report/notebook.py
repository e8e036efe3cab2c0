"""The public `Results`: the stored ones, which Jupyter shows as a short report."""

import os

from acquisition.report.formats.html import fragment
from acquisition.report.sections import Contents
from acquisition.results import store


class Results(store.Results):
    """`summary` is results.json, and `arrays` is arrays.npz; docs/results.md describes both.

    The keys of the summary are attributes too: `results.t1_s["H1"].value`.
    """

    def _repr_html_(self) -> str:
        """What Jupyter shows."""
        return fragment(Contents(self).document(["summary", "relaxation"]))


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read what `nmrqpt run` wrote, given the folder or its results.json.

    Raises InputError if the folder is missing, damaged or of a later format.
    """
    stored = store.load_results(folder)
    return Results(stored.summary, stored.arrays)
