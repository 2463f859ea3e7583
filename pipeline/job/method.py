"""A planning method's record, which is all that shared code knows of it, and the list of the methods."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bixel.datasets.errors import InputError, suggest

if TYPE_CHECKING:
    from bixel.datasets.linac.treatment import TreatmentBeam
    from bixel.datasets.store.case import Case
    from bixel.pipeline.aims.limits import NamedLimit
    from bixel.pipeline.aims.objectives import Aims
    from bixel.pipeline.job.file import Job
    from bixel.pipeline.job.limit_tables import Optimise
    from bixel.pipeline.job.search_table import SearchTable
    from bixel.pipeline.job.starter import Starter
    from bixel.pipeline.report.styles import Shown
    from bixel.pipeline.study.study import Study
    from bixel.pipeline.work.plan import Plan
    from bixel.pipeline.work.run import Run

# Each is a folder of `bixel.pipeline.methods`. The first is the default.
METHOD_NAMES = ("fmo", "add-drop", "angles", "conformal", "robust", "repair", "vmat", "recalculate")
DEFAULT_DEMO = "head-neck"
# Keys that only some methods take.
OWN_KEYS = {
    "repair": "a [repair] table",
    "arc": "[[arc]] tables",
    "plan": "a `plan`",
    "machines": "a [machines] table",
    "bolus": "a `bolus`",
    "mimic": "a [mimic] table",
    "prior": "[[prior]] tables",
    "pareto": "a [pareto] table",
    "monte_carlo": "a [monte_carlo] table",
}


@dataclass(frozen=True)
class Method:
    plan: Callable[["Run"], "Plan"]
    demos: Mapping[str, tuple[str, dict[str, Any]]]  # a description and a job, by name
    starter: Callable[["Case"], "Starter"]
    section: Callable[[Sequence["Shown"]], str] | str | None = None  # of the report: a function, or a template
    search: "type[SearchTable] | None" = None  # its [search] table
    inherits: Callable[["Job", "Case"], "Job"] = lambda job, _: job  # what it takes from elsewhere, before all else
    fill: Callable[["Job", "Case"], "Job"] = lambda job, _: job  # its checks and defaults, before the job is bound
    check: Callable[["Study"], "Study"] = lambda study: study  # and after
    aims: Callable[["Job", Sequence["NamedLimit"]], "Aims | None"] = lambda *_: None  # in place of the job's
    ignores: Callable[["Job"], Mapping[str, str]] = lambda _: {}  # by table, the keys that do nothing
    derives: Callable[["Job"], bool] = lambda _: True  # whether derived objectives can go under a user's own
    starts: Callable[["Job"], bool] = lambda _: False  # whether it can start from an earlier run's plan
    needs_matrices: Callable[["Job"], bool] = lambda _: False  # it reads entries, which factored beams lack
    # Of a method that optimises nothing: the job with what its plan adds, the plan's control points, and warnings.
    given: Callable[["Job", "Case"], tuple["Job", tuple["TreatmentBeam", ...], list[str]]] | None = None
    optimises: Callable[["Job"], "Optimise | None"] = lambda _: None  # how the scenarios steer its solves, if they do
    has_leaves: Callable[["Job"], bool] = lambda _: False  # whether it shapes its fields itself, with no [delivery] mlc
    takes: tuple[str, ...] = ()  # of OWN_KEYS
    makes_directions: bool = False  # it computes beams at angles of its own, and looks after their clearance
    steps: str = "Iteration"  # what its history counts


def method_named(name: str) -> Method:
    if name not in METHOD_NAMES:
        raise InputError(f"There is no method {name!r}. {suggest(name, METHOD_NAMES)}")
    method: Method = import_module(f"bixel.pipeline.methods.{name.replace('-', '_')}").METHOD
    return method


def later(package: str, function: str) -> Callable[..., Any]:
    """A package's "module.function", imported when it is called: no job should wait for other methods' solvers."""
    module, name = function.split(".")
    return lambda *arguments: getattr(import_module(f"{package}.{module}"), name)(*arguments)


def demos() -> dict[str, tuple[str, dict[str, Any]]]:
    """Every method's, the default first."""
    found = {
        name: (description, {"method": method, **job})
        for method in METHOD_NAMES
        for name, (description, job) in method_named(method).demos.items()
    }
    return {DEFAULT_DEMO: found[DEFAULT_DEMO]} | found
