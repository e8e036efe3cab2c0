"""A results folder that stands alone: results.json, its schema, and arrays.npz."""

import hashlib
import io
import json
import os
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import read_bytes, read_text, reading, write_files
from acquisition.common.folder_lock import sole_writer
from acquisition.common.npz import unpack_npz
from acquisition.results.model import FORMAT, Summary
from nmrqpt.arrays import Array

# Two files cannot be replaced at one stroke, so the old arrays stay until results.json is new.
_PREVIOUS = ".previous-arrays.npz"
# A reader takes no lock, since the folder may be read-only. Each save can spoil one reading.
_READS = 5
_STATES = ("equilibrium", "inputs", "states", "states_fitted")
_RUN_AGAIN = "Restore the folder from a copy, or make it again with `nmrqpt run`."


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """results.json and arrays.npz in memory. Users get its subclass in report/notebook.py."""

    summary: Summary
    arrays: dict[str, Array]

    @property
    def status(self) -> int:
        """The exit status of `nmrqpt run`."""
        return self.summary.status

    @property
    def hamiltonian(self) -> Array:
        """(d, d) in rad/s."""
        return self.arrays["hamiltonian"]

    @property
    def lindblad_operators(self) -> Array:
        """(k, d, d) in 1/√s, largest first."""
        return self.arrays["lindblads"]

    def density_matrices(self, name: str) -> Array:
        """`equilibrium`, `inputs`, `states` or `states_fitted` as traceless (..., d, d)."""
        if name not in _STATES:
            raise ValueError(f"name: expected one of {', '.join(_STATES)}, got {name!r}")
        if name not in self.arrays:
            raise ValueError(f"name: this run has no {name}, since its protocol has no tomography")
        return np.tensordot(self.arrays[name], self.arrays["basis"], 1)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *Summary.model_fields]

    def __getattr__(self, name: str) -> Any:
        if name not in Summary.model_fields:
            raise AttributeError(f"Results has no attribute {name!r}")
        return getattr(self.summary, name)

    def files(self) -> dict[str, bytes | str]:
        """The contents of the folder, by name."""
        stream = io.BytesIO()
        # Not np.savez, which under NumPy 2.0 stores `allow_pickle` as one more array.
        with zipfile.ZipFile(stream, "w") as archive:
            for name, array in self.arrays.items():
                with archive.open(f"{name}.npy", "w") as entry:
                    np.save(entry, array, allow_pickle=False)
        digest = hashlib.sha256(stream.getvalue()).hexdigest()
        content = self.summary.model_copy(update={"arrays_sha256": digest}).model_dump(mode="json")
        entries = (
            f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
            for key, value in content.items()
        )
        return {
            "arrays.npz": stream.getvalue(),
            "results.schema.json": schema_text(),
            "results.json": "{\n" + ",\n".join(entries) + "\n}\n",
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the folder, without any report. If that fails, earlier results stay whole.

        Saves into one folder take turns, and the last one stays.
        """
        folder = Path(folder)
        contents = {folder / name: content for name, content in self.files().items()}
        arrays, summary, previous = (folder / n for n in ("arrays.npz", "results.json", _PREVIOUS))
        with sole_writer(folder):
            with suppress(InputError):  # there may be no earlier results
                contents = {previous: _matching_arrays(_read_summary(summary), summary), **contents}
            try:
                write_files(contents)
            finally:
                with suppress(InputError, OSError):
                    if _sha256(previous) == _read_summary(summary).arrays_sha256:
                        previous.replace(arrays)
                    previous.unlink()

    def __repr__(self) -> str:
        return f"<Results of {self.summary.title!r}: {self.summary.verdict}>"


def schema_text() -> str:
    """The JSON Schema of results.json."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(dialect | Summary.model_json_schema(), indent=1) + "\n"


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read what `nmrqpt run` wrote, given the folder or its results.json."""
    with reading(Path(folder)):
        path = Path(folder) if Path(folder).is_file() else Path(folder) / "results.json"
        if not path.exists():
            inner = path.with_name("results")
            hint = f", such as {inner}" if (inner / path.name).exists() else ""
            raise InputError(
                f"{path}: does not exist. Give a folder that `nmrqpt run` wrote{hint}."
            )
    summary, raw = _summary_and_arrays(path)
    arrays = unpack_npz(raw, path.with_name("arrays.npz"), limits.RESULTS_BYTES, _RUN_AGAIN)
    arrays.pop("allow_pickle", None)  # release 0.1.0 wrote one by mistake under NumPy 2.0
    _check_shapes(summary, arrays, path)
    return Results(summary, arrays)


def stored_report_names(folder: Path) -> list[str]:
    """The reports that the results in a folder asked for, if there are any."""
    with suppress(InputError):
        return [report.file for report in _read_summary(folder / "results.json").reports]
    return []


def _read_summary(path: Path) -> Summary:
    text = read_text(path, limits.RESULTS_BYTES)
    try:
        content = json.loads(text)
        if isinstance(content, dict) and content.get("format", FORMAT) != FORMAT:
            raise InputError(
                f"{path}: has the format {content['format']!r:.20}, not {FORMAT}. Upgrade nmrqpt."
            )
        return Summary.model_validate(content)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: is not valid JSON. {_RUN_AGAIN}") from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be results. {_RUN_AGAIN}") from None
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "the file"
        raise InputError(f"{path}: {place}: {fault['msg']}. {_RUN_AGAIN}") from None


def _summary_and_arrays(path: Path) -> tuple[Summary, bytes]:
    """The two files as one save wrote them, even if another replaces them meanwhile."""
    for _ in range(_READS - 1):
        with suppress(InputError):
            summary = _read_summary(path)
            return summary, _matching_arrays(summary, path)
    summary = _read_summary(path)
    return summary, _matching_arrays(summary, path)


def _sha256(path: Path) -> str:
    return hashlib.sha256(read_bytes(path, limits.RESULTS_BYTES)).hexdigest()


def _matching_arrays(summary: Summary, beside: Path) -> bytes:
    """The arrays that a summary was written with, even if a later run was killed as it saved."""
    path, previous = beside.with_name("arrays.npz"), beside.with_name(_PREVIOUS)
    for candidate in (path, previous) if previous.is_file() else (path,):
        raw = read_bytes(candidate, limits.RESULTS_BYTES)
        if hashlib.sha256(raw).hexdigest() == summary.arrays_sha256:
            return raw
    raise InputError(f"{path}: is not the one that results.json was written with. {_RUN_AGAIN}")


def _check_shapes(summary: Summary, arrays: dict[str, Array], path: Path) -> None:
    n, plan = len(summary.relaxation.basis), summary.tomography
    d = isqrt(n + 1)
    shapes = {"hamiltonian": (d, d), "basis": (n, d, d)} if n else {}  # none for groups alone
    if summary.has_relaxation:
        shapes["relaxation"] = (d * d, d * d)
        shapes["lindblads"] = (len(summary.lindblads), d, d)
    if plan is not None:
        shapes["states"] = (len(plan.delays_s), len(plan.inputs), n)
        shapes["propagators"] = (len(plan.delays_s), d * d, d * d)
    for name, shape in shapes.items():
        if name not in arrays or arrays[name].shape != shape:
            raise InputError(
                f"{path}: calls for an array {name} of shape {shape}, which arrays.npz does not "
                f"have. {_RUN_AGAIN}"
            )
