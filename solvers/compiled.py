"""How Bixel's loops are compiled: serial, without the GIL, for this node's CPU, and cached for the next run."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused. NaN and infinity keep their meaning, because the solvers test for them.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # they take time to compile


@cache
def cache_folder() -> str:
    """One folder for each kind of CPU: nodes of different kinds would race for the same file on a shared disk."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    base = Path(os.environ.get("NUMBA_CACHE_DIR") or home / "bixel" / "kernels")
    return str(base / (os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()))


def inlined(function: Function) -> Function:
    """A part of a kernel. As a call of its own, it would pass its vectors through memory. Python must not call it."""
    return cast(
        Function, numba.njit(fastmath=_FAST_MATH, error_model="numpy", forceinline=True, **_NO_WRAPPERS)(function)
    )


class _LabelledFiles(IndexDataCacheFile):  # type: ignore[misc]
    """Numba writes its index first, and reuses the names of its code files. If a process is killed in between, or the
    disk is full, the index names an earlier version's code. So each file says what it was compiled from.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, ((self._version, self._source_stamp, key), data))

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[1] if found and found[0] == (self._version, self._source_stamp, key) else None


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """A cache that cannot be read or written only costs a compilation. Another version may have left it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _LabelledFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling fails in many ways
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def kernel(function: Function) -> Function:
    """Compile on first call. Threads come from the caller: Numba's own pool aborts when two threads enter it."""
    dispatcher = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True)(function)
    theirs = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = cache_folder()
        dispatcher._cache = _ForgivingCache(function)
    except (RuntimeError, OSError):
        pass  # no folder is writable, so each process compiles for itself
    finally:
        numba.config.CACHE_DIR = theirs
    return cast(Function, dispatcher)
