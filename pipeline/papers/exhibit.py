"""What an experiment works with, and what it yields: a paper's table or figure, with Bixel's."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from bixel.pipeline.evaluation.dvh import cumulative_percent
from bixel.pipeline.job.file import Job
from bixel.pipeline.report.charts import Axis, Chart
from bixel.pipeline.report.styles import ORGAN_COLOURS, runs_of
from bixel.pipeline.result import Result
from bixel.pipeline.study.checking import check_job, read_case
from bixel.pipeline.study.study import Study
from bixel.workers.pool import Pool

Keys = dict[str, Any]


@dataclass(frozen=True)
class Lab:
    run: Callable[[Keys], Result]
    pool: Callable[[], Pool]
    folder: Path
    full: bool  # whether at the paper's size


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]


@dataclass(frozen=True)
class Figure:
    chart: Markup
    legend: Mapping[str, str]  # a colour for each name


@dataclass(frozen=True)
class Exhibit:
    title: str
    theirs: Table | str  # a figure is told in words, since it is the paper's own
    ours: Sequence[Table | Figure]
    note: str = ""
    link: str = ""  # a page in the lab's folder


def study_of(job: Keys) -> Study:
    return check_job(loaded := Job.load(job), read_case(loaded))


def spread(values: Sequence[float], digits: int = 1) -> str:
    return f"{np.mean(values):,.{digits}f} ± {np.std(values, ddof=1):,.{digits}f}"


def curves(
    across: str, up: str, lines: Mapping[str, tuple[ArrayLike, ArrayLike]], *, log: bool = False, dots: bool = False
) -> Figure:
    x, y = (np.concatenate([np.ravel(own[side]) for own in lines.values()]) for side in (0, 1))
    chart = Chart(f"{up} against {across}", Axis.about(across, x), Axis.about(up, y, log=log))
    legend = dict(zip(lines, cycle(ORGAN_COLOURS)))
    for name, (x_own, y_own) in lines.items():
        (chart.dots if dots else chart.line)(x_own, y_own, legend[name])
    return Figure(chart.html(), legend)


def dvhs(results: Sequence[Result], names: Iterable[str]) -> Figure:
    """The first plan's lines are solid, and the others' dashed."""
    runs, levels = runs_of(results), np.linspace(0, max(own.evaluation.highest() for own in results), 200)
    chart = Chart("Dose–volume histograms", Axis("Dose (Gy)", 0, 1.03 * levels[-1]), Axis("Volume (%)", 0, 102))
    legend = {name: runs[0].colours[name] for name in names}
    for run in runs:
        for name, colour in legend.items():
            percent = cumulative_percent(run.result.evaluation.doses(name)[0], levels)
            chart.line(levels, percent, colour, dashes=run.dashes)
    return Figure(chart.html(), legend)
