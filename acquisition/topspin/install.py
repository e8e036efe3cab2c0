"""Put the plugin into a TopSpin installation, and take it out again."""

import hashlib
import os
import re
import sys
from importlib.resources import files
from pathlib import Path

from acquisition.common.errors import InputError
from acquisition.common.files import read_bytes, write_files

USUAL_PARENTS = (Path("/opt"), Path("C:/Bruker"))
_LIBRARY = Path("exp", "stan", "nmr")
_SEAL = "Installed by nmrqpt topspin install. SHA-256 of the lines below: "
_SEALED = re.compile(rb"[#/* ]+" + re.escape(_SEAL.encode()) + rb"(\w{64})[^\n]*\n(.*)", re.DOTALL)
_SCRIPT_BYTES = 1 << 20
# Place in TopSpin's library: the template, and the form of a comment in its language.
_SCRIPTS = {
    Path("py", "user", "nmrqpt.py"): ("command.jython", "# {}\n"),
    Path("au", "src", "user", "au_nmrqpt"): ("after_zg.au", "/* {} */\n"),
}


def find_home(given: Path | None) -> Path:
    """The installation that was named, or the only one in the usual places."""
    if given is None:
        found = {
            path.resolve()
            for parent in USUAL_PARENTS
            for path in parent.glob("[Tt]op[Ss]pin*")
            if os.path.isdir(path / _LIBRARY)  # noqa: PTH112 (False where we may not look)
        }
        if len(found) == 1:
            return found.pop()
        listed = ", ".join(map(str, sorted(found)))
        cause = f"There are several TopSpins: {listed}." if found else "TopSpin was not found."
        raise InputError(f"{cause} Name its folder with --home, like --home /opt/topspin4.3.0.")
    if not (given / _LIBRARY).is_dir():
        raise InputError(
            f"{given}: has no {_LIBRARY}, so it is not a TopSpin installation. "
            "Give a folder like /opt/topspin4.3.0 or C:\\Bruker\\TopSpin4.3.0."
        )
    return given


def install(home: Path, python: str = sys.executable) -> list[Path]:
    """Write both scripts, or neither. `python` is kept as it is: a link may be an environment."""
    contents = {}
    for place, (template, comment) in _SCRIPTS.items():
        path = home / _LIBRARY / place
        if os.path.lexists(path) and not _is_ours(path):
            raise InputError(
                f"{path}: was not written by nmrqpt, or has been edited since, so nothing was "
                "installed. Rename or move that file, and install again."
            )
        text = files(__package__).joinpath(template).read_text(encoding="ascii")
        text = text.replace("@PYTHON@", f"u{python!a}")
        contents[path] = comment.format(_SEAL + _digest(text.encode())) + text
    try:
        write_files(contents)
    except InputError as error:
        cause = str(error).partition("). ")[0]
        raise InputError(f"{cause}). Install as a user who may write to TopSpin.") from None
    return list(contents)


def uninstall(home: Path) -> tuple[list[Path], list[Path]]:
    """Remove our scripts. Returns those removed, and files of the same names that were left."""
    present = [home / _LIBRARY / place for place in _SCRIPTS]
    present = [path for path in present if os.path.lexists(path)]
    ours = [path for path in present if _is_ours(path)]
    for path in ours:
        try:
            path.unlink()
        except OSError as error:
            raise InputError(
                f"{path}: cannot be removed ({error.strerror}). "
                "Uninstall as a user who may write to TopSpin."
            ) from None
    return ours, [path for path in present if path not in ours]


def _is_ours(path: Path) -> bool:
    """Whether some version of nmrqpt wrote the file, and nobody has edited it."""
    if path.is_symlink() or not path.is_file() or path.stat().st_size > _SCRIPT_BYTES:
        return False
    match = _SEALED.fullmatch(read_bytes(path, _SCRIPT_BYTES))
    return match is not None and match[1].decode() == _digest(match[2])


def _digest(text: bytes) -> str:
    # TopSpin's editor may change the line endings of a file that was only looked at.
    return hashlib.sha256(text.replace(b"\r\n", b"\n")).hexdigest()
