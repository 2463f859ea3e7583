"""File locks that end with their process. Some shared file systems have none, and there nothing is locked."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

_GLANCE_SECONDS = 0.05  # for another process that is only looking, too


def _lock(path: Path, seconds: float) -> FileLock:
    # A soft lock would outlive a process that is killed, and bar its run from resuming.
    return FileLock(path, seconds, thread_local=False, poll_interval=0.01, fallback_to_soft=False)


@contextmanager
def holding(path: Path, patience: float) -> Iterator[None]:
    """Raises TimeoutError if another holds the lock for longer than `patience` seconds."""
    with ExitStack() as stack:
        try:
            stack.enter_context(_lock(path, patience))
        except Timeout:
            raise
        except OSError:  # no locks here
            pass
        yield


def is_held(path: Path) -> bool | None:
    """None where that cannot be told: the file is absent or another user's, or its file system has no locks."""
    try:
        path.stat()
        with _lock(path, _GLANCE_SECONDS):
            return False
    except Timeout:
        return True
    except OSError:
        return None
