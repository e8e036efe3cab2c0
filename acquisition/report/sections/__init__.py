"""Each module describes one section, from stored results alone."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

from acquisition.protocol.schema import USUAL_SECTIONS
from acquisition.report.blocks import Block, Document, Section, Text
from acquisition.report.sections import (
    calibration,
    checks,
    decays,
    estimates,
    gates,
    groups,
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

_OF_RELAXATION = (
    "mechanisms",
    "decays",
    "relaxation",
    "estimates",
    "lindblads",
    "processes",
    "checks",
)
_NO_RELAXATION = Text("This run has only states, gates or groups, and no relaxation matrix.")


class Contents:
    """The sections of one set of results, each worked out when first wanted and only once."""

    def __init__(self, results: Results, progress: Callable[[str], None] = lambda step: None):
        self.results = results
        self._made: dict[str, Section] = {}
        self._makers: dict[str, tuple[str, Callable[[Results], Iterable[Block]]]] = {
            "summary": ("Summary", summary.blocks),
            "groups": ("Groups", groups.blocks),
            "mechanisms": ("Mechanisms", mechanisms.blocks),
            "spectra": ("Spectra", spectra.blocks),
            "calibration": ("Calibration", calibration.blocks),
            "states": ("States", states.blocks),
            "gates": ("Gates", gates.blocks),
            "decays": ("Decays", decays.blocks),
            "relaxation": ("Relaxation matrix", relaxation.blocks),
            "estimates": ("The paper's estimates", partial(estimates.blocks, progress=progress)),
            "lindblads": ("Lindblad operators", lindblads.blocks),
            "processes": ("Physical processes", processes.blocks),
            "checks": ("Cross-checks", checks.blocks),
            "provenance": ("Provenance", provenance.blocks),
        }

    def document(self, names: Sequence[str] | None = None) -> Document:
        """The named sections in that order.

        By default those that the run has something for, but not the slow `estimates`.
        """
        found = self.results.summary
        unfitted = () if found.has_relaxation else _OF_RELAXATION
        wanted: dict[str, object] = {"gates": found.gates, "groups": found.groups}
        wanted["states"] = found.states or found.has_relaxation
        wanted["spectra"] = wanted["calibration"] = found.calibration
        names = names or [n for n in USUAL_SECTIONS if n not in unfitted and wanted.get(n, True)]
        of_spins = replace(self.results, summary=found.of_spins)
        for name in names:
            if name not in self._made:
                heading, make = self._makers[name]
                results = self.results if name in ("summary", "groups") else of_spins
                blocks = [_NO_RELAXATION] if name in unfitted else make(results)
                self._made[name] = Section(name, heading, list(blocks))
        origin = self.results.summary.provenance
        byline = (
            f"nmrqpt {origin.versions.get('nmrqpt', '')} · {origin.created[:16].replace('T', ' ')}"
            f" · {origin.protocol_file} · errors are one standard deviation"
        )
        return Document(self.results.summary.title, byline, [self._made[name] for name in names])
