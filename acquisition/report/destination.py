"""Where reports may be written: inside the output folder, and over nothing that was an input."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from acquisition.common.errors import InputError
from acquisition.common.files import raw_data_at, reading
from acquisition.protocol.schema import RESULT_FILES, OutputFile, Protocol


@dataclass(frozen=True)
class Destination:
    """An output folder, and the files that must survive writing to it."""

    folder: Path
    inputs: tuple[Path, ...] = ()

    def check_results(self) -> None:
        """Refuse a folder that the results themselves must not go to."""
        with reading(self.folder):
            if raw := raw_data_at(self.folder):
                raise InputError(
                    f"{raw}: holds raw data, which are never touched. Choose another --out."
                )
            for name in RESULT_FILES:
                if self._is_input(self.folder / name):
                    raise InputError(
                        f"{self.folder / name}: the results would overwrite this input. "
                        "Choose another --out."
                    )

    def path(self, name: str, place: str) -> Path:
        """Where the report `name` goes. `place` says in a refusal where the name came from."""
        try:
            TypeAdapter(OutputFile).validate_python(name)
        except ValidationError as error:
            raise InputError(f"{place}: {first_fault(error)}.") from None
        path = self.folder / name.replace("\\", "/")
        with reading(path):
            folder, real = _real(self.folder), _real(path)
            if folder not in real.parents:
                problem = f"leads outside {self.folder} through a link"
            elif real.relative_to(folder).parts[0].lower().rstrip(". ") in RESULT_FILES:
                problem = "would overwrite the results"
            elif raw := raw_data_at(real.parent):
                problem = f"lies among the raw data in {raw}, which are never touched"
            elif real.suffix.lower() in (".yaml", ".yml") or self._is_input(path):
                problem = "would overwrite a protocol, a template or another input"
            else:
                return path
        raise InputError(f"{place}: {name!r} {problem}. Choose another name for the report.")

    def _is_input(self, path: Path) -> bool:
        for other in self.inputs:
            with suppress(OSError, ValueError):  # either may not exist
                if path.samefile(other):
                    return True
        return False


def protocol_inputs(protocol: Protocol) -> Iterable[str]:
    """The files that a protocol names, relative to itself."""
    templates = [report.template for report in protocol.reports]
    return [*filter(None, templates), *protocol.files]


def first_fault(error: ValidationError) -> str:
    """What a validator of the protocol said."""
    return error.errors()[0]["msg"].removeprefix("Value error, ")


def _real(path: Path) -> Path:
    """Unlike `Path.resolve`, this does not raise on a loop of links."""
    return Path(os.path.realpath(path))
