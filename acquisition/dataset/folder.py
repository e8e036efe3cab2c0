"""Where a protocol's EXPNOs are: beside it, in another folder, further down in one, or in a zip."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from acquisition.common.archives import find_data_set, opened, other_format
from acquisition.common.errors import InputError
from acquisition.dataset.survey import wanted_expnos
from acquisition.protocol.load import ProtocolFile


@contextmanager
def data_folder(file: ProtocolFile, data: Path | None) -> Iterator[Path]:
    """The folder of the EXPNOs. For a zip, it is a temporary one that lasts for the block."""
    if data is None:
        yield file.path.parent
        return
    with opened(data) as source:
        if source.folder.is_file() and (what := other_format(source.folder)):
            raise InputError(f"{data}: {what}")
        found = source.folder.is_dir() and find_data_set(source.folder, wanted_expnos(file))
        yield found or source.folder
