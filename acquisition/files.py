"""Reading text whatever saved it, and writing files whole or not at all."""

import codecs
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from acquisition.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """The contents of an ordinary file no larger than the limit."""
    try:
        if not path.is_file():
            problem = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path}: {problem}. Check the path.")
        if (size := path.stat().st_size) > limit_bytes:
            raise InputError(
                f"{path}: its {size:,} bytes are above the limit of {limit_bytes:,} for this kind "
                "of file. Check that it is the file you meant."
            )
        return path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: Path, error: OSError) -> InputError:
    """The message for a file that the system will not let us read."""
    return InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.")


def read_text(path: Path, limit_bytes: int) -> str:
    """UTF-8, UTF-16 or a Windows code page, with any line ending turned into \\n."""
    raw = read_bytes(path, limit_bytes)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise InputError(f"{path}: is not valid {encoding} text. Save it as UTF-8.") from None
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def write_files(contents: Mapping[Path, bytes | str]) -> None:
    """Write every file beside its target, and only then move them all into place."""
    staged: dict[Path, Path] = {}
    path = Path()
    try:
        for path, content in contents.items():
            if path.is_dir():
                raise InputError(f"{path}: is a folder. Choose another name for the output.")
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{uuid.uuid4().hex[:12]}.part")
            staged[path].write_bytes(content.encode() if isinstance(content, str) else content)
        for path, temporary in staged.items():
            temporary.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Close it if another program has it "
            "open, or choose a writable folder with --out."
        ) from None
    finally:
        for temporary in staged.values():
            with suppress(OSError):
                temporary.unlink()
