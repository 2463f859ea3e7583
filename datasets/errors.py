"""What Bixel raises, and warns of, when the fault lies in what it was given."""

import difflib
import errno
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

Value = TypeVar("Value")

_RESUME = "and run the job again with --resume. What was finished is kept."
_REMEDIES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), ("The disk is full: cannot write", f"Free some space, {_RESUME}")),
    errno.EFBIG: ("The file size limit is reached: cannot write", f"Raise it (ulimit -f), {_RESUME}"),
    errno.ENAMETOOLONG: ("A name is too long in", "Choose a shorter one."),
    **dict.fromkeys((errno.EROFS, errno.EACCES, errno.EPERM), ("There is no access to", "Choose another place.")),
    errno.EMFILE: ("Too many files are open to use", "Raise the limit (ulimit -n), or use fewer workers."),
}


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command line prints it and exits with 2."""


class InputWarning(UserWarning):
    """Input that was usable, but not as a whole or not as written."""


def shortage(error: BaseException, path: os.PathLike[str] | str | None = None) -> InputError | None:
    """In plain words, an error that only says what the machine lacks or forbids. None for any other."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return InputError(
            f"There is not enough memory{f' ({error})' * bool(str(error))}. Use a coarser grid_mm, fewer beams or "
            "wider beamlets, or a machine or [cluster] memory with more."
        )
    if not isinstance(error, OSError) or error.errno not in _REMEDIES:
        return None
    cause, remedy = _REMEDIES[error.errno]
    return InputError(f"{cause} {path or error.filename or 'a file'} ({error.strerror}). {remedy}")


@contextmanager
def shortage_reported(path: os.PathLike[str] | str | None = None) -> Iterator[None]:
    try:
        yield
    except (MemoryError, OSError) as error:
        if (plain := shortage(error, path)) is None:
            raise
        raise plain from None


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or else lists them."""
    names = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), names, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"Choose from: {', '.join(names.values())}." if names else "There are none to choose from."


def persisting(call: Callable[[], Value]) -> Value:
    """For a question over the network. A connection may break while its other end lives on, and a new one works."""
    for pause in (0.0, 0.5, 2.0):
        with suppress(OSError):
            return call()
        time.sleep(pause)
    return call()
