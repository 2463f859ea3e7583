"""Optimisers over arrays and callables. Nothing here knows of Dask, files or patients."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bixel.solvers.limits.least_change import repair
    from bixel.solvers.search.cutting_angle import Ecam, ecam
    from bixel.solvers.search.simulated_annealing import Annealing, annealing

__all__ = ["Annealing", "Ecam", "annealing", "ecam", "repair"]

# Imported on first use: SciPy's optimisers would add half a second to the start of every worker.
_MODULES = {
    "Ecam": "search.cutting_angle",
    "ecam": "search.cutting_angle",
    "repair": "limits.least_change",
    "Annealing": "search.simulated_annealing",
    "annealing": "search.simulated_annealing",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
