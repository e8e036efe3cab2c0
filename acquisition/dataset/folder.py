"""Where a protocol's EXPNOs are: beside it, in another folder, further down in one, or in a zip."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from acquisition.common.archives import (
    choice_needed,
    find_data_set,
    find_expnos,
    opened,
    other_format,
)
from acquisition.common.errors import InputError
from acquisition.common.files import reading
from acquisition.dataset.survey import wanted_expnos
from acquisition.protocol.load import ProtocolFile

PROTOCOL_NAME = "protocol.yaml"


@contextmanager
def data_folder(file: ProtocolFile, data: Path | None) -> Iterator[Path]:
    """The folder of the EXPNOs. For a zip, it is a temporary one that lasts for the block."""
    if data is None:
        yield file.path.parent
        return
    with opened(data) as source:
        foreign = source.folder.is_file() or not find_expnos(source.folder)
        if foreign and (what := other_format(source.folder)):
            raise InputError(f"{data}: {what}")
        found = source.folder.is_dir() and find_data_set(source.folder, wanted_expnos(file))
        yield found or source.folder


def data_set(folder: Path) -> list[Path]:
    """The EXPNOs of the one data set at or below a folder."""
    with reading(folder):
        if not folder.is_dir():
            problem = "is neither a folder nor a zip" if folder.exists() else "does not exist"
            what = folder.exists() and other_format(folder)
            raise InputError(f"{folder}: {what or f'{problem}. Give the folder of the EXPNOs.'}")
    expnos = find_expnos(folder)
    parents = list(dict.fromkeys(expno.parent for expno in expnos))
    if len(parents) > 1 and folder not in parents:
        raise choice_needed(f"{folder}: holds {len(parents)} data sets", parents)
    if not expnos:
        what = other_format(folder) or (
            f"holds neither a {PROTOCOL_NAME} nor an EXPNO with an acqus. Give a protocol, or the "
            "folder of a data set as TopSpin wrote it."
        )
        raise InputError(f"{folder}: {what}")
    if expnos == [folder] and not folder.name.isdecimal():
        return [folder.resolve()]  # such as `.`
    return [expno for expno in expnos if len(parents) == 1 or expno.parent == folder]


def own_protocol(folder: Path) -> Path | None:
    """The protocol.yaml in a folder, or on the way down from it to its data set."""
    with reading(folder):
        if (folder / PROTOCOL_NAME).is_file():
            return folder / PROTOCOL_NAME
        below = (home for home in data_set(folder)[0].parents if folder in home.parents)
        return next((h / PROTOCOL_NAME for h in below if (h / PROTOCOL_NAME).is_file()), None)
