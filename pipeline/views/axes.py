"""What the plots share: which plans and structures to draw, on which axes, and users' text as text."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import NDArray

from bixel.datasets.errors import InputError
from bixel.datasets.store.case import PathLike
from bixel.pipeline.cohort import Cohort
from bixel.pipeline.doses import GivenDose
from bixel.pipeline.report.reference import reference_for
from bixel.pipeline.report.styles import Shown, runs_of
from bixel.pipeline.result import Result, result_of

Plans = Result | PathLike | Cohort | Iterable[Result | PathLike] | Mapping[Any, Result | PathLike]
Reference = GivenDose | None
Names = str | Iterable[str] | None
SomeAxes = Axes | Sequence[Axes] | NDArray[Any] | None


def is_one(plans: Plans) -> bool:
    return isinstance(plans, Result | str | os.PathLike)


def shown(plans: Plans, reference: Reference = None) -> list[Shown]:
    """With the report's colours and line styles."""
    given: Any = (
        plans.results() if isinstance(plans, Cohort) else plans.values() if isinstance(plans, Mapping) else plans
    )
    if not (results := list(map(result_of, given if isinstance(given, Iterable) and not is_one(given) else [given]))):
        raise InputError("There is no plan to plot. Give a result, or several.")
    runs = runs_of(results, reference_for(results[0], reference))
    if isinstance(plans, Mapping):
        runs[: len(plans)] = [replace(run, label=str(label)) for run, label in zip(runs, plans, strict=False)]
    return runs


def chosen(runs: Sequence[Shown], structures: Names) -> list[str]:
    """As the cases spell them. Each must be in some case; an empty one has nothing to draw."""
    if structures is None:
        return list(runs[0].colours)
    names = []
    for name in [structures] if isinstance(structures, str) else structures:
        faults = []
        for run in runs:
            try:
                names.append(run.result.case.structure_name(str(name)))
            except InputError as error:
                faults.append(error)
        if len(faults) == len(runs):
            raise faults[0]
    return [name for name in dict.fromkeys(names) if name in runs[0].colours]


def panels(ax: SomeAxes, count: int, inches: tuple[float, float], most_columns: int = 3) -> list[Axes]:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object)).tolist()
        if len(given) != count or not all(isinstance(own, Axes) for own in given):
            raise InputError(f"This plot needs {count} Matplotlib axes as `ax`, and got {len(given)}: {ax!r}.")
        return list(given)
    from matplotlib import pyplot  # it chooses a back end, which a caller with axes of its own may not want

    rows = -(-count // most_columns)
    columns = -(-count // rows)
    figure = pyplot.figure(figsize=(columns * inches[0], rows * inches[1]), layout="compressed")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def plain(text: str) -> str:
    """Matplotlib reads what lies between two dollar signs as a formula."""
    return text.replace("$", r"\$")


def add_legend(axes: Axes, entries: Sequence[tuple[Artist, str]], **place: Any) -> None:
    if entries:
        # Labelled afterwards, as Matplotlib drops a label that starts with an underscore.
        legend = axes.legend(
            [key for key, _ in entries], ["x"] * len(entries), frameon=False, fontsize="small", **place
        )
        for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(plain(label))
