"""Writes api.md from the docstrings. Run it after changing one: python docs/make_api.py"""

import inspect
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import bixel
import bixel.solvers
from bixel.pipeline.evaluation.evaluation import Evaluation

PAGE = Path(__file__).with_name("api.md")
HEAD = """# Python API

Every public name, from its docstring. [Bixel in Python](python.md) shows them at work, and [the job file](job-file.md)
lists a job's keys. `python docs/make_api.py` writes this page."""
# Of these classes, the other members serve Bixel itself, and may change.
CHOSEN = {
    "Case": "open from_matrices from_arrays shape voxel_cc structures structure_names structure_name volume_cc "
    "has_image image beams matrix",
    "Evaluation": "metric dvh",
}
MADE_BY_USERS = ("Client", "Handle", "Annealing", "Ecam")


def members(kind: type) -> dict[str, Any]:
    """Its methods and properties that have no underscore, those from Bixel's base classes too."""
    found = {name: own for base in kind.__mro__[::-1] if "bixel" in base.__module__ for name, own in vars(base).items()}
    kinds = property | cached_property | classmethod
    return {n: own for n, own in found.items() if n[0] != "_" and (isinstance(own, kinds) or inspect.isfunction(own))}


def call(function: Any) -> str:
    given = inspect.signature(function).parameters.values()
    return str(inspect.Signature([own.replace(annotation=own.empty) for own in given if own.name != "self"]))


def entries(name: str, value: Any) -> Iterator[str]:
    short, is_class = value.__name__, inspect.isclass(value)
    yield f"### `{name}`"
    if not is_class or short in MADE_BY_USERS:
        yield f"`{name}{call(value)}`"
    yield inspect.cleandoc(value.__doc__)
    for member in (CHOSEN[short].split() if short in CHOSEN else members(value)) if is_class else ():
        own = getattr(value, member)
        yield f"#### `{short}.{member}{call(own) if callable(own) else ''}`"
        yield inspect.getdoc(own) or ""


def page() -> str:
    public = {f"bixel.{name}": getattr(bixel, name) for name in bixel.__all__}
    sections = {
        "Functions": {name: value for name, value in public.items() if not inspect.isclass(value)},
        "Classes": {name: value for name, value in public.items() if inspect.isclass(value)},
        "What `evaluate` returns": {"Evaluation": Evaluation},
        "Solvers over arrays": {f"bixel.solvers.{n}": getattr(bixel.solvers, n) for n in bixel.solvers.__all__},
    }
    parts = [HEAD]
    for title, named in sections.items():
        parts += [f"## {title}", *(part for item in named.items() for part in entries(*item))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
