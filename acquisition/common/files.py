"""Reading text whatever saved it, and writing files whole or not at all."""

import codecs
import errno
import locale
import os
import re
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from acquisition.common.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY = re.compile("[\udc80-\udcff]")
# By these files a folder is known as an EXPNO, or as another vendor's data set.
_RAW_FILES = ("acqus", "acqu", "fid", "ser", "acqu.par")
# Windows refuses to replace a file while another process reads it, which takes milliseconds.
_REPLACE_TRIES, _REPLACE_PAUSE_S = 20, 0.05
_REMEDIES = {
    errno.EACCES: "Check its permissions, and those of the folders above it.",
    errno.EPERM: "Check its permissions.",
    errno.ENAMETOOLONG: "Use a shorter path.",
}


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """The contents of an ordinary file no larger than the limit."""
    with reading(path):
        if not path.is_file():
            problem = "is not a file" if path.exists() else "does not exist"
            remedy = "Name the file inside it" if path.is_dir() else "Check the path"
            raise InputError(f"{path}: {problem}. {remedy}.")
        if (size := path.stat().st_size) > limit_bytes:
            raise InputError(
                f"{path}: its {size:,} bytes are above the limit of {limit_bytes:,} for this kind "
                "of file. Check that it is the file you meant."
            )
        return path.read_bytes()


def unreadable(path: Path, error: OSError) -> InputError:
    """The message for a file that the system will not let us read."""
    remedy = _REMEDIES.get(error.errno or 0, "Check the path, and that its drive is connected.")
    return InputError(f"{path}: cannot be read ({error.strerror or error}). {remedy}")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusals into InputError. Even `Path.exists` can raise them."""
    try:
        yield
    except OSError as error:
        raise unreadable(Path(error.filename or path), error) from None


def read_text(path: Path, limit_bytes: int) -> str:
    """UTF-8, UTF-16 or a Windows code page, with any line ending turned into \\n."""
    return decode(read_bytes(path, limit_bytes), path)[0]


def decode(raw: bytes, path: Path) -> tuple[str, str | None]:
    """The text of a file, and the code page if one had to be assumed; `path` is for messages."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not encoding and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    assumed = None
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path}: is not valid {encoding} text. Save it as UTF-8.") from None
        assumed = _code_page()
        body = raw.removeprefix(codecs.BOM_UTF8)
        # Two editors may each have saved some of the lines in their own way.
        mixed = not body.decode("utf-8", errors="ignore").isascii()
        parts = body.splitlines(keepends=True) if mixed else [body]
        text = "".join(_decode_part(part, assumed) for part in parts)
    return text.replace("\r\n", "\n").replace("\r", "\n"), assumed


def _code_page() -> str:
    """What Notepad means by ANSI on this computer; elsewhere, the Western code page."""
    own = locale.getencoding() if sys.platform == "win32" else "utf-8"
    return "cp1252" if own.lower() in ("utf-8", "cp65001") else own


def _decode_part(part: bytes, code_page: str) -> str:
    """UTF-8 with stray bytes, or else wholly the code page, whichever explains more of it."""
    text = part.decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY.findall(text))
    if strays > sum(not character.isascii() for character in text) - strays:
        return part.decode(code_page, errors="replace")
    return _STRAY.sub(lambda m: bytes([ord(m[0]) & 0xFF]).decode(code_page, "replace"), text)


def raw_data_at(folder: Path) -> Path | None:
    """The EXPNO that a folder is, or lies in, also by way of a link."""
    real = Path(os.path.realpath(folder))  # unlike `resolve`, this does not raise on a loop
    above = (real, *real.parents)
    return next((f for f in above if any((f / name).is_file() for name in _RAW_FILES)), None)


def write_files(contents: Mapping[Path, bytes | str]) -> None:
    """Write every file beside its target, and only then move them all into place."""
    staged: dict[Path, Path] = {}
    path = Path()
    try:
        for path, content in contents.items():
            if path.exists() and not path.is_file():
                kind = "a folder" if path.is_dir() else "a device or a pipe"
                raise InputError(f"{path}: is {kind}. Choose another name for the output.")
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{uuid.uuid4().hex[:12]}.part")
            staged[path].write_bytes(content.encode() if isinstance(content, str) else content)
        for path, temporary in staged.items():
            _replace(temporary, path)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        for temporary in staged.values():
            with suppress(OSError):
                temporary.unlink()


def unwritable(path: Path, error: OSError) -> InputError:
    """The message for a file that the system will not let us write."""
    return InputError(
        f"{path}: cannot be written ({error.strerror}). Close it if another program has it "
        "open, or choose a writable folder with --out."
    )


def _replace(source: Path, target: Path) -> None:
    for _ in range(_REPLACE_TRIES if sys.platform == "win32" else 0):
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(_REPLACE_PAUSE_S)
    source.replace(target)
