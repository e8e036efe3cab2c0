"""The spectrometer plugin: from Bruker folders and a protocol to results and reports."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from acquisition.common.errors import InputError

if TYPE_CHECKING:
    from acquisition.bruker.experiment import read_experiment
    from acquisition.pipeline.analysis import run_protocol
    from acquisition.report.notebook import Results, load_results

__all__ = ["InputError", "Results", "load_results", "read_experiment", "run_protocol"]

# Imported on first use, so that `nmrqpt --help` does not wait for SciPy.
_HOMES = {
    "read_experiment": "bruker.experiment",
    "run_protocol": "pipeline.analysis",
    "Results": "report.notebook",
    "load_results": "report.notebook",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'acquisition' has no attribute {name!r}")
    return getattr(import_module(f"acquisition.{_HOMES[name]}"), name)
