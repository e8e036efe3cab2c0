"""Each module describes one section, from stored results alone."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from acquisition.protocol.schema import USUAL_SECTIONS
from acquisition.report.blocks import Block, Document, Section
from acquisition.report.sections import (
    calibration,
    checks,
    decays,
    estimates,
    lindblads,
    mechanisms,
    processes,
    provenance,
    relaxation,
    spectra,
    states,
    summary,
)
from acquisition.results.store import Results


class Contents:
    """The sections of one set of results, each worked out when first wanted and only once."""

    def __init__(self, results: Results, progress: Callable[[str], None] = lambda step: None):
        self.results = results
        self._made: dict[str, Section] = {}
        self._makers: dict[str, tuple[str, Callable[[Results], Iterable[Block]]]] = {
            "summary": ("Summary", summary.blocks),
            "mechanisms": ("Mechanisms", mechanisms.blocks),
            "spectra": ("Spectra", spectra.blocks),
            "calibration": ("Calibration", calibration.blocks),
            "states": ("States", states.blocks),
            "decays": ("Decays", decays.blocks),
            "relaxation": ("Relaxation matrix", relaxation.blocks),
            "estimates": ("The paper's estimates", partial(estimates.blocks, progress=progress)),
            "lindblads": ("Lindblad operators", lindblads.blocks),
            "processes": ("Physical processes", processes.blocks),
            "checks": ("Cross-checks", checks.blocks),
            "provenance": ("Provenance", provenance.blocks),
        }

    def document(self, names: Sequence[str] | None = None) -> Document:
        """The named sections in that order; by default all but the slow `estimates`."""
        names = names or USUAL_SECTIONS
        for name in names:
            if name not in self._made:
                heading, make = self._makers[name]
                self._made[name] = Section(name, heading, list(make(self.results)))
        origin = self.results.summary.provenance
        byline = (
            f"nmrqpt {origin.versions.get('nmrqpt', '')} · {origin.created[:16].replace('T', ' ')}"
            f" · {origin.protocol_file} · errors are one standard deviation"
        )
        return Document(self.results.summary.title, byline, [self._made[name] for name in names])
