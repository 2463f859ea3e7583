"""Bixel optimises radiotherapy plans on a laptop or a cluster. Research software, not a medical device.

The names in `__all__`, and those in `bixel.solvers.__all__`, are the public interface. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bixel.datasets import hooks as _hooks

try:
    import pwd  # noqa: F401
    import resource  # noqa: F401
except ModuleNotFoundError:
    raise ImportError("Bixel needs Linux or macOS. On Windows, install it inside WSL.") from None

if TYPE_CHECKING:
    from bixel.client import Client, problem, run, submit
    from bixel.datasets.errors import InputError, InputWarning
    from bixel.datasets.store.case import Case
    from bixel.datasets.store.sources import import_case
    from bixel.handle import Handle
    from bixel.own_solver import Problem
    from bixel.pipeline.calculate import calculate
    from bixel.pipeline.cohort import Cohort
    from bixel.pipeline.commissioning.commission import commission
    from bixel.pipeline.delivery.export import export
    from bixel.pipeline.evaluate import evaluate
    from bixel.pipeline.job.file import Job
    from bixel.pipeline.result import Result
    from bixel.pipeline.views.dose import plot_dose
    from bixel.pipeline.views.dvh import plot_dvh
    from bixel.pipeline.views.fluence import plot_fluence
    from bixel.pipeline.write_out import objectives
    from bixel.reporting import report

__all__ = [
    "Case",
    "Client",
    "Cohort",
    "Handle",
    "InputError",
    "InputWarning",
    "Job",
    "Problem",
    "Result",
    "calculate",
    "commission",
    "evaluate",
    "export",
    "import_case",
    "objectives",
    "plot_dose",
    "plot_dvh",
    "plot_fluence",
    "problem",
    "report",
    "run",
    "submit",
]

# Imported on first use, so that `bixel --help` and new workers start at once.
_HOMES = {
    "Case": "datasets.store.case",
    "Client": "client",
    "Cohort": "pipeline.cohort",
    "Handle": "handle",
    "InputError": "datasets.errors",
    "InputWarning": "datasets.errors",
    "Job": "pipeline.job.file",
    "Problem": "own_solver",
    "Result": "pipeline.result",
    "calculate": "pipeline.calculate",
    "commission": "pipeline.commissioning.commission",
    "evaluate": "pipeline.evaluate",
    "export": "pipeline.delivery.export",
    "import_case": "datasets.store.sources",
    "objectives": "pipeline.write_out",
    "plot_dose": "pipeline.views.dose",
    "plot_dvh": "pipeline.views.dvh",
    "plot_fluence": "pipeline.views.fluence",
    "problem": "client",
    "report": "reporting",
    "run": "client",
    "submit": "client",
}


_hooks.matrix_of_factored = lambda *given: import_module("bixel.workers.tasks.beams").matrix_of_factored(*given)
_hooks.stored_dose = lambda dose: import_module("bixel.pipeline.doses").stored(dose)
_hooks.dose_on_case = lambda *given: import_module("bixel.pipeline.doses").dose_on(*given).dose.values
_hooks.html_of_case = lambda case: import_module("bixel.pipeline.views.html").of_case(case)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("bixel")
    if name not in _HOMES:
        raise AttributeError(f"module 'bixel' has no attribute {name!r}")
    return getattr(import_module(f"bixel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
