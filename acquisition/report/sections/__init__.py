"""Each module describes one section, from stored results alone."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

from acquisition.protocol.schema import USUAL_SECTIONS
from acquisition.report.blocks import Block, Document, Section, Text
from acquisition.report.conditions import is_simulated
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
        self._of_spins = replace(results, summary=results.summary.of_spins)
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
        names = names or self._usual()
        for name in names:
            if name not in self._made:
                heading, make = self._makers[name]
                results = self.results if name in ("summary", "groups") else self._of_spins
                if name in _OF_RELAXATION and not found.has_relaxation:
                    blocks: Iterable[Block] = [_NO_RELAXATION]
                elif name == "processes" and not lindblads.is_measured(results):
                    blocks = [lindblads.NOT_MEASURED]
                else:
                    blocks = make(results)
                self._made[name] = Section(name, heading, list(blocks))
        origin = found.provenance
        byline = (
            f"nmrqpt {origin.versions.get('nmrqpt', '')} · {origin.created[:16].replace('T', ' ')}"
            f" · {origin.protocol_file} · errors are one standard deviation"
        )
        if is_simulated(found):
            byline = f"Simulated data · {byline}"
        return Document(found.title, byline, [self._made[name] for name in names])

    def _usual(self) -> list[str]:
        """The usual sections, less those of which nothing was measured."""
        found, spins = self.results.summary, self._of_spins
        whole = found.has_relaxation and lindblads.is_measured(spins)
        measured: dict[str, object] = dict.fromkeys(_OF_RELAXATION, found.has_relaxation) | {
            "groups": found.groups,
            "mechanisms": found.has_relaxation and mechanisms.measured_budgets(spins.summary),
            "spectra": found.calibration,
            "calibration": found.calibration,
            "states": found.states or found.tomography,
            "gates": found.gates,
            "relaxation": any(map(any, found.relaxation.determined)),
            "lindblads": whole,
            "processes": whole,
        }
        return [name for name in USUAL_SECTIONS if measured.get(name, True)]
