"""What `nmrqpt run` starts from: a protocol, a folder or zip that holds one, or data alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from acquisition.common import limits
from acquisition.common.archives import is_zipped, opened, other_format
from acquisition.common.errors import InputError
from acquisition.common.files import raw_data_at, read_text, reading
from acquisition.dataset.folder import PROTOCOL_NAME, data_set, own_protocol
from acquisition.groups.draft import draft_text, is_untouched
from acquisition.groups.screening import screen
from acquisition.protocol.load import ProtocolFile, load_protocol, parse_protocol


def is_data(path: Path) -> bool:
    """Whether a path is a folder or a zip, and not a protocol."""
    with reading(path):
        return path.is_dir() or is_zipped(path)


@contextmanager
def starting_point(
    path: Path, data: Path | None, out: Path
) -> Iterator[tuple[ProtocolFile, Path | None]]:
    """The protocol and the place of its data, which both last for the block.

    A draft is not `saved`, and is named as it will be in the folder `out`.
    """
    if not is_data(path):
        if path.is_file() and (what := other_format(path)):
            raise InputError(f"{path}: {what}")
        yield load_protocol(path), data
        return
    with opened(path) as source:
        if own := own_protocol(source.folder):
            yield load_protocol(own), data or own.parent
        elif data:
            raise InputError(f"{path}: holds no {PROTOCOL_NAME}. Name one, or leave out --data.")
        else:
            file = parse_protocol(_drafted(source.folder, path), out / PROTOCOL_NAME)
            yield replace(file, saved=False), data_set(source.folder)[0].parent


def draft(data: Path) -> str:
    """The text of a protocol for a folder or zip of EXPNOs."""
    with opened(data) as source:
        return _drafted(source.folder, data)


def check_replaceable(target: Path, data: Path) -> None:
    """Refuse to save a draft among raw data, or over anything but an untouched draft."""
    with reading(target):
        if raw := raw_data_at(target.parent):
            raise InputError(
                f"{raw}: holds raw data, which are never touched. Choose another --out."
            )
        if target.is_file() and not is_untouched(read_text(target, limits.PROTOCOL_BYTES)):
            raise InputError(
                f"{target}: has been edited, and a draft would replace it. Use it with "
                f"`nmrqpt run {target} --data {data}`, or choose another --out."
            )


def _drafted(folder: Path, given: Path) -> str:
    return draft_text(screen(data_set(folder)), given)
