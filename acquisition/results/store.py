"""A results folder that stands alone: results.json, its schema, and arrays.npz."""

import hashlib
import io
import json
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from acquisition import limits
from acquisition.errors import InputError
from acquisition.files import read_bytes, read_text, write_files
from acquisition.results.model import FORMAT, Summary
from nmrqpt.arrays import Array

_RUN_AGAIN = "Restore the folder from a copy, or make it again with `nmrqpt run`."


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """`summary` is results.json, and `arrays` is arrays.npz; docs/results.md describes both.

    The keys of the summary are attributes too: `results.t1_s["H1"].value`.
    """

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

    def __getattr__(self, name: str) -> object:
        if name not in Summary.model_fields:
            raise AttributeError(f"Results has no attribute {name!r}")
        return getattr(self.summary, name)

    def files(self) -> dict[str, bytes | str]:
        """The contents of the folder, by name."""
        stream = io.BytesIO()
        np.savez(stream, allow_pickle=False, **self.arrays)
        digest = hashlib.sha256(stream.getvalue()).hexdigest()
        content = self.summary.model_copy(update={"arrays_sha256": digest}).model_dump(mode="json")
        entries = (
            f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
            for key, value in content.items()
        )
        return {
            "arrays.npz": stream.getvalue(),
            "results.schema.json": json.dumps(Summary.model_json_schema(), indent=1) + "\n",
            "results.json": "{\n" + ",\n".join(entries) + "\n}\n",
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the folder, without any report."""
        write_files({Path(folder) / name: content for name, content in self.files().items()})

    def __repr__(self) -> str:
        return f"<Results of {self.summary.title!r}: {self.summary.verdict}>"


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read what `nmrqpt run` wrote, given the folder or its results.json."""
    path = Path(folder) if Path(folder).is_file() else Path(folder) / "results.json"
    if not path.exists():
        raise InputError(f"{path}: does not exist. Give a folder that `nmrqpt run` wrote.")
    try:
        content = json.loads(read_text(path, limits.RESULTS_BYTES))
        if isinstance(content, dict) and content.get("format", FORMAT) != FORMAT:
            raise InputError(
                f"{path}: has the format {content['format']!r:.20}, not {FORMAT}. Upgrade nmrqpt."
            )
        summary = Summary.model_validate(content)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: is not valid JSON. {_RUN_AGAIN}") from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be results. {_RUN_AGAIN}") from None
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "the file"
        raise InputError(f"{path}: {place}: {fault['msg']}. {_RUN_AGAIN}") from None
    return Results(summary, _read_arrays(path.with_name("arrays.npz"), summary.arrays_sha256))


def _read_arrays(path: Path, sha256: str) -> dict[str, Array]:
    raw = read_bytes(path, limits.RESULTS_BYTES)
    if hashlib.sha256(raw).hexdigest() != sha256:
        raise InputError(f"{path}: is not the one that results.json was written with. {_RUN_AGAIN}")
    try:
        with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
            return dict(archive)
    except (ValueError, OSError, zipfile.BadZipFile):
        raise InputError(f"{path}: is not an archive of plain arrays. {_RUN_AGAIN}") from None
