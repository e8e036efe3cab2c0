"""One writer at a time in a folder. The system lets go of the lock if its holder is killed."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from acquisition.common.errors import InputError
from acquisition.common.files import unwritable

_NAME = ".nmrqpt-lock"
# A save takes well under a second, so a writer that holds on for a minute has been suspended.
_PATIENCE_S, _PAUSE_S = 60.0, 0.01


class _Held(threading.local):
    """The locks of this thread."""

    def __init__(self) -> None:
        self.paths: set[Path] = set()


_HELD = _Held()


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Make the folder, and wait until no other process or thread writes there. It may be nested.

    Raises InputError if the folder cannot be written, or stays locked.
    """
    path = Path(os.path.realpath(folder)) / _NAME
    if path in _HELD.paths:
        yield
        return
    deadline = time.monotonic() + _PATIENCE_S
    try:
        folder.mkdir(parents=True, exist_ok=True)
        while (handle := _try_lock(path)) is None:
            if time.monotonic() > deadline:
                raise InputError(
                    f"{folder}: another nmrqpt is still writing here. Let it finish, or choose "
                    "another folder with --out."
                )
            time.sleep(_PAUSE_S)
    except OSError as error:
        raise unwritable(folder, error) from None
    try:
        _HELD.paths.add(path)
        yield
    finally:
        _HELD.paths.discard(path)
        _unlock(path, handle)


if sys.platform == "win32":
    # A file that is being deleted refuses to be opened, as a read-only folder does, but briefly.
    _TRIES = 50

    def _try_lock(path: Path) -> int | None:
        """The lock is the file itself, which Windows deletes when its handle is closed."""
        flags = os.O_RDWR | os.O_CREAT | os.O_TEMPORARY
        for _ in range(_TRIES):
            try:
                return os.open(path, flags | os.O_EXCL)
            except FileExistsError:
                # One that a power cut left behind is deleted by opening and closing it.
                with suppress(OSError):
                    os.close(os.open(path, os.O_RDWR | os.O_TEMPORARY))
                return None
            except PermissionError:
                time.sleep(_PAUSE_S)
        return os.open(path, flags | os.O_EXCL)

    def _unlock(path: Path, handle: int) -> None:
        os.close(handle)

else:
    import fcntl

    def _try_lock(path: Path) -> int | None:
        """A handle that holds `flock` on the file now at `path`; None if another one does."""
        handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have deleted the file between our opening and our locking it.
            if os.path.samestat(os.fstat(handle), path.stat()):
                return handle
        except (BlockingIOError, FileNotFoundError):
            pass
        except OSError:  # a network drive without locks must still take the results
            return handle
        os.close(handle)
        return None

    def _unlock(path: Path, handle: int) -> None:
        with suppress(OSError):
            path.unlink()
        os.close(handle)
