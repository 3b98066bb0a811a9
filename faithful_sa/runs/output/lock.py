"""One process to a folder, where the file system can see to that."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from faithful_sa.core.errors import FaithfulWarning, warn

if sys.platform != "win32":
    import fcntl


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            if sys.platform == "win32":
                stack.enter_context(FileLock(folder / ".lock", timeout=0))
            else:
                _flock(stack.enter_context((folder / ".lock").open("ab")).fileno(), folder)
        except (Timeout, BlockingIOError):
            raise ValueError(f"Another process is running in {folder}.") from None
        yield


def _flock(descriptor: int, folder: Path) -> None:
    # Without flock, filelock raises, or reports a rival, or leaves a marker that outlives a kill.
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):  # the two ways to say that the lock is held
        raise BlockingIOError from None
    except OSError as error:
        warn(
            f"{folder} cannot be locked ({error.strerror}). The run goes on; "
            "do not start a second process in that folder.",
            FaithfulWarning,
        )
