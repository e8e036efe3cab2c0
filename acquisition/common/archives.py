"""Data as they are handed round: in a zip, or some folders further down than expected."""

import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path, PurePosixPath

from acquisition.common import limits
from acquisition.common.errors import InputError
from acquisition.common.files import reading

# Deep enough for download/data/user/nmr/name/EXPNO with a wrapper or two around it.
_DEEPEST = 8
# A home folder given by mistake is not searched for minutes.
_MOST_ENTRIES = 200_000
_PLACES_NAMED = 12
# Of the processed data only the ppm scale and TopSpin's own fits are ever read.
_PROCESSED_FILES = ("procs", "proc2s", "proc3s", "ct1t2.txt")
# That a processed spectrum exists is all that matters, so it is unpacked as an empty file.
_SPECTRA = ("1r", "1i", "2rr", "2ri", "2ir", "2ii", "3rrr")
# By a file's whole name, or else by its suffix.
_OTHER_FORMATS = {
    **dict.fromkeys((".jdx", ".dx", ".jcamp"), "a JCAMP-DX export"),
    **dict.fromkeys((".7z", ".rar", ".tar", ".tgz", ".gz"), "an archive other than a zip"),
    ".jdf": "a JEOL data file",
    ".mnova": "an Mnova document",
    ".tnt": "a Tecmag data file",
    ".nmrml": "an nmrML export",
    ".nmrium": "an NMRium document",
    ".ucsf": "a Sparky spectrum",
    **dict.fromkeys((".ft", ".ft1", ".ft2", ".ft3"), "an NMRPipe spectrum"),
    "procpar": "the parameter file of Varian or Agilent data",
    "acqu.par": "the parameter file of Magritek (Spinsolve or Kea) data",
    **dict.fromkeys((".1d", ".2d"), "a Magritek (Spinsolve or Kea) data file"),
    "header.xml": "the parameter file of RS2D (SPINit) data",
    "acq_2": "a parameter file of Chemagnetics (Spinsight) data",
}


@dataclass(frozen=True)
class Source:
    """`folder` can be read like any other. `given` is the path by which the user knows it."""

    folder: Path
    given: Path

    def shown(self, text: str | Path) -> str:
        """A path or a message, with the temporary folder replaced by the zip's own path."""
        return str(text).replace(str(self.folder), str(self.given))


@contextmanager
def opened(path: Path) -> Iterator[Source]:
    """A folder as it is, or a zip unpacked into a temporary folder that lasts for the block.

    The path may lead into the zip, like `data.zip/sample/10`; then only that part is unpacked.
    An InputError that leaves the block names the zip, not the temporary folder.
    """
    archive = _zip_of(path)
    if archive is None:
        yield Source(path, path)
        return
    with tempfile.TemporaryDirectory(prefix="nmrqpt-", ignore_cleanup_errors=True) as temporary:
        inner = path.relative_to(archive).parts
        root = Path(temporary).resolve() / archive.name
        _unpack(archive, inner, root)
        source = Source(root.joinpath(*inner), path)
        try:
            yield source
        except InputError as error:
            raise InputError(Source(root, archive).shown(str(error))) from None


def is_zipped(path: Path) -> bool:
    """Whether the path is a zip, or leads into one."""
    return _zip_of(path) is not None


def _zip_of(path: Path) -> Path | None:
    with reading(path):
        file = next((one for one in (path, *path.parents) if one.is_file()), None)
        named = file and file.suffix.lower() == ".zip"
        return file if file and (named or _begins_like_a_zip(file)) else None


def find_expnos(folder: Path) -> list[Path]:
    """Every folder at or below `folder` that holds an acqus, in the order of their numbers."""
    with reading(folder):
        if (folder / "acqus").exists():
            return [folder]
        found = [path.parent for path in _files_below(folder) if path.name == "acqus"]
    return sorted(found, key=lambda path: (path.parent, len(path.name), path.name))


def find_expno(folder: Path) -> Path:
    """The one EXPNO at or below `folder`. With none it is `folder`, whose reader then says why.

    Raises InputError, which lists them, if there are several.
    """
    found = find_expnos(folder)
    if len(found) > 1:
        raise choice_needed(f"{folder}: is not an EXPNO, but holds {len(found)}", found)
    return found[0] if found else folder


def find_data_set(folder: Path, expnos: Iterable[int]) -> Path:
    """The folder at or below `folder` that holds most of these EXPNOs, or else `folder` itself.

    Raises InputError if several hold equally many.
    """
    names = {str(expno) for expno in expnos}
    with reading(folder):
        if any((folder / name / "acqus").exists() for name in names):
            return folder
    parents = [path.parent for path in find_expnos(folder) if path.name in names]
    most = max(map(parents.count, set(parents)), default=0)
    best = [parent for parent in dict.fromkeys(parents) if parents.count(parent) == most]
    if len(best) > 1:
        raise choice_needed(f"{folder}: holds {len(best)} data sets with these EXPNOs", best)
    return best[0] if best else folder


def choice_needed(cause: str, choices: Sequence[Path | str]) -> InputError:
    """The message that lists what could be meant."""
    lines = [f"{cause}. Give one of:", *(f"  {choice}" for choice in choices[:_PLACES_NAMED])]
    if len(choices) > _PLACES_NAMED:
        lines.append(f"  ... and {len(choices) - _PLACES_NAMED} more.")
    return InputError("\n".join(lines))


def other_format(path: Path) -> str | None:
    """What a file or a folder without Bruker raw data holds instead, with the remedy; or None."""
    if processed := only_processed(path):
        return processed
    for file in [path] if path.is_file() else _files_below(path):
        what = _OTHER_FORMATS.get(file.name.lower()) or _OTHER_FORMATS.get(file.suffix.lower())
        if not what and path in (file, file.parent) and _begins_like_an_export(file):
            what = _OTHER_FORMATS[".jdx"]
        subject = "is" if file == path else f"holds {file.relative_to(path)}, which is"
        if file.suffix.lower() == ".zip":
            return f"{subject} a zip. Give that file itself; unpack it first if it is in another."
        if what and "archive" in what:
            return f"{subject} {what}. Unpack it, and give the folder."
        if what:
            return (
                f"{subject} {what}, not Bruker raw data. Give the EXPNO folder as TopSpin wrote "
                "it, with acqus and fid or ser, or a zip of that."
            )
    return None


def only_processed(path: Path) -> str | None:
    """The message for an EXPNO with a processed spectrum but no FIDs, or for such a spectrum."""
    if any((path / name).exists() for name in ("fid", "ser")):
        return None
    candidates = [path] if path.is_file() else sorted(path.glob("pdata/*/*"))
    spectrum = next((file for file in candidates if file.name in _SPECTRA), None)
    if spectrum is None:
        return None
    what = "is" if spectrum == path else f"has no fid or ser, only {spectrum.relative_to(path)},"
    return (
        f"{what} a processed spectrum. The raw FIDs are needed: give the EXPNO with its fid or "
        "ser file, from the spectrometer or from whoever sent the data."
    )


def _head(file: Path, size: int) -> bytes:
    with file.open("rb") as stream:
        return stream.read(size)


def _begins_like_a_zip(file: Path) -> bool:
    return _head(file, 4) == b"PK\x03\x04"


def _begins_like_an_export(file: Path) -> bool:
    """Parameter files are JCAMP-DX too, but their data type is `Parameter Values`."""
    with suppress(OSError):
        head = _head(file, 4096) if file.is_file() else b""
        return bool(re.search(rb"(?im)^##DATA ?TYPE=\s*(nD )?NMR", head))
    return False


def _is_clutter(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _files_below(folder: Path) -> Iterator[Path]:
    """Files level by level, without entering EXPNOs, processed data or hidden folders."""
    level, left = [folder], _MOST_ENTRIES
    for _ in range(_DEEPEST):
        below = []
        for parent in level:
            with suppress(OSError):  # a neighbour's private folder is no reason to stop
                if (parent / "acqus").is_file():
                    yield parent / "acqus"
                    continue
                entries = sorted(islice(parent.iterdir(), left))
                left -= len(entries)
                for entry in entries:
                    if _is_clutter(entry.name) or entry.name == "pdata":
                        continue
                    if entry.is_dir():
                        below.append(entry)
                    else:
                        yield entry
        level = below


def _unpack(archive: Path, inner: tuple[str, ...], root: Path) -> None:
    """Write the members below `inner` under `root`, as plain files whatever their attributes."""
    try:
        with reading(archive):
            zipped = zipfile.ZipFile(archive)
        with zipped:
            members = _members(archive, zipped, inner)
            root.mkdir()
            for parts, member in members.items():
                target = root.joinpath(*parts)
                target.parent.mkdir(parents=True, exist_ok=True)
                if _is_spectrum(parts):
                    target.touch()
                    continue
                # zipfile stops at the declared size, so the limit holds for a false one too.
                with zipped.open(member) as packed, target.open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, UnicodeError) as error:
        raise InputError(
            f"{archive}: is not a whole zip ({error}). Copy or download it again."
        ) from None
    except NotImplementedError:
        raise InputError(
            f"{archive}: is compressed in a way that cannot be read here. "
            "Unpack it, and give the folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"{archive}: cannot be unpacked into a temporary folder ({error.strerror or error}). "
            "Unpack it yourself, and give the folder."
        ) from None


def _is_spectrum(parts: tuple[str, ...]) -> bool:
    return "pdata" in parts[:-1] and parts[-1] in _SPECTRA


def _members(
    archive: Path, zipped: zipfile.ZipFile, inner: tuple[str, ...]
) -> dict[tuple[str, ...], zipfile.ZipInfo]:
    """The files to unpack, by the parts of their names, once they are known to be harmless."""
    members = {}
    for member in zipped.infolist():
        # Some Windows programs write backslashes.
        name = member.filename.replace("\\", "/")
        parts = PurePosixPath(name).parts
        if name.startswith("/") or any(re.fullmatch(r"\.[. ]+|[A-Za-z]:.*", p) for p in parts):
            raise InputError(
                f"{archive}: its entry {name[:80]!r} points outside the archive. "
                "Zip the data set's folder again."
            )
        unused = "pdata" in parts[:-1] and parts[-1] not in _PROCESSED_FILES + _SPECTRA
        if not parts or name.endswith("/") or unused or any(map(_is_clutter, parts)):
            continue
        if parts[: len(inner)] == inner:
            members[parts] = member
    if not members:
        what = f"has no folder {'/'.join(inner)}" if inner else "holds no raw data"
        raise InputError(f"{archive}: {what}. Check the path, and what the zip holds.")
    if any(member.flag_bits & 1 for member in members.values()):
        raise InputError(f"{archive}: needs a password. Unpack it, and give the folder.")
    size = sum(member.file_size for parts, member in members.items() if not _is_spectrum(parts))
    if size > limits.DATA_BYTES or len(members) > _MOST_ENTRIES:
        raise InputError(
            f"{archive}: {size:,} bytes in {len(members):,} files are above the limits of "
            f"{limits.DATA_BYTES >> 30} GiB and {_MOST_ENTRIES:,} files. Name one folder inside "
            f"it, like {archive / next(iter(members))[0]}, or unpack it yourself."
        )
    return members
