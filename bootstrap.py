"""Set nmrqpt up in `.venv` beside this file, then run it. Needs nothing but Python 3.11.

python bootstrap.py demo    any nmrqpt command, with its arguments
python bootstrap.py test    the tests, with pytest's arguments
python bootstrap.py lint    ruff and mypy
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extra: str) -> None:
    """Install once for each version of pyproject.toml, so that later runs work offline."""
    stamp = HOME / f"installed-{extra or 'plain'}"
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing into {HOME} ...", file=sys.stderr)
    try:
        if not any(HOME.glob("installed-*")):
            venv.create(HOME, with_pip=True)
        # Compiling every module of every library would double the wait.
        pip = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
        project = f".[{extra}]" if extra else "."
        subprocess.run([PYTHON, *pip, "--editable", project], cwd=ROOT, check=True)
    except subprocess.CalledProcessError:
        sys.exit("The installation failed. Without a network, see docs/spectrometer.md.")
    stamp.write_text(digest)


def main(arguments: list[str]) -> int:
    """Run one of the commands above, and return its exit status."""
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before pip can refuse)
        sys.exit("nmrqpt needs Python 3.11 or later.")
    task = arguments[0] if arguments and arguments[0] in ("test", "lint") else ""
    install(task)
    if task == "test":
        pytest = [PYTHON, "-m", "pytest", "--numprocesses=auto", *arguments[1:]]
        return subprocess.call(pytest, cwd=ROOT)
    if task == "lint":
        checks = (["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy", "--strict"])
        return max(subprocess.call([PYTHON, "-m", *check], cwd=ROOT) for check in checks)
    return subprocess.call([PYTHON, "-m", "acquisition", *arguments])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
