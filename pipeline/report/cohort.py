"""A cohort's report: goals met by patient, each metric's spread, and a sweep's trade-off. Its charts are plain SVG."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.cohort_table import Reading, Row, goal_columns, runs_by_warning, setting_text
from bixel.pipeline.files import write_whole
from bixel.pipeline.job.file import Job, toml_text
from bixel.pipeline.report.charts import Axis
from bixel.pipeline.report.folders import Folders
from bixel.pipeline.report.markup import render, script_of
from bixel.pipeline.report.page import SCRIPTS
from bixel.pipeline.report.pareto import blending

MOST_DOTS = 300  # of one metric's spread
MOST_COMPARED = 8  # settings
SAME = 0.005  # a smaller change does not show in two decimals


@dataclass(frozen=True)
class Criterion:
    """A metric, the way in which a goal wants it, and which of the goals that differ only in their bounds."""

    name: str
    key: tuple[str, str, str]
    at_least: bool
    place: int = 0  # from the hardest
    bound: str = ""  # in words, where that tells it from another

    @property
    def unit(self) -> str:
        return self.key[2]

    def of(self, row: Row) -> Reading | None:
        return self.among(row.goals)

    def among(self, goals: Sequence[Reading]) -> Reading | None:
        found = [goal for goal in goals if goal.at_least == self.at_least and goal.key == self.key]
        found.sort(key=lambda goal: goal.bound, reverse=self.at_least)
        return found[self.place] if self.place < len(found) else None


def _criteria(job: Job, rows: Sequence[Row]) -> list[Criterion]:
    names, counts = goal_columns(job, rows), Counter[tuple[tuple[str, str, str], bool]]()
    for row in rows:
        counts |= Counter((goal.key, goal.at_least) for goal in row.goals)
    criteria = []
    for (key, at_least), count in counts.items():
        for own in (Criterion(names[key], key, at_least, place) for place in range(count)):
            bounds = {goal.bound for row in rows if (goal := own.of(row))}
            told = f"{bounds.pop():g} {own.unit}" if len(bounds) == 1 else f"goal {own.place + 1}"
            criteria.append(replace(own, bound=told) if count > 1 else own)
    return criteria


def _paired(
    title: str, criteria: Sequence[Criterion], pairs: Sequence[tuple[Row, Sequence[Reading]]]
) -> dict[str, Any]:
    """Each plan, less the readings that it is set beside."""

    def change(criterion: Criterion, row: Row, others: Sequence[Reading]) -> float | None:
        ours, theirs = criterion.of(row), criterion.among(others)
        return ours.value - theirs.value if ours and theirs else None

    changes, columns = [[change(criterion, *pair) for criterion in criteria] for pair in pairs], []
    for criterion, column in zip(criteria, zip(*changes, strict=True), strict=True):
        known = np.array([value for value in column if value is not None])
        better = int(np.sum(known > SAME if criterion.at_least else known < -SAME))
        columns.append((float(np.median(known)) if len(known) else 0.0, better, len(known)))
    gained = [sum(goal.met for goal in row.goals) - sum(goal.met for goal in others) for row, others in pairs]
    return {
        "title": title,
        "rows": list(zip((row for row, _ in pairs), gained, changes, strict=True)),
        "columns": columns,
    }


def _comparisons(
    criteria: Sequence[Criterion], cases: Sequence[Sequence[Row]], hidden: Callable[[str], str]
) -> Iterator[dict[str, Any]]:
    """Each setting with the reference doses, and then with the first setting."""
    settings = list(zip(*cases, strict=False))[:MOST_COMPARED]

    def named(rows: Sequence[Row]) -> str:
        return hidden(", ".join(f"{key} = {setting_text(value)}" for key, value in rows[0].member.values.items()))

    for rows in settings:
        if pairs := [(row, row.reference) for row in rows if row.reference]:
            yield _paired(f"{named(rows) or 'The plans'}, less the reference doses", criteria, pairs)
    for rows in settings[1:] if len(cases) > 1 else ():
        if pairs := [
            (row, first.goals) for row, first in zip(rows, settings[0], strict=True) if row.goals and first.goals
        ]:
            yield _paired(f"{named(rows)}, less {named(settings[0])}", criteria, pairs)


def _scale(values: Sequence[float]) -> Axis:
    return Axis.about("", values, 0.08, most_ticks=5)


def unbeaten(costs: Floats) -> NDArray[np.bool_]:
    """For plans × costs: the plans for which no other is as low in every cost, and lower in one."""
    return np.array([not ((costs <= own).all(axis=1) & (costs < own).any(axis=1)).any() for own in costs])


def _spread(criterion: Criterion, rows: Sequence[Row]) -> dict[str, Any]:
    goals = sorted((goal for row in rows if (goal := criterion.of(row))), key=lambda goal: goal.value)
    values, bounds = [goal.value for goal in goals], sorted({goal.bound for goal in goals})
    shown = np.unique(np.linspace(0, len(goals) - 1, MOST_DOTS).round().astype(int))
    return {
        "criterion": criterion,
        "bounds": bounds,
        "quartiles": np.percentile(values, [0, 25, 50, 75, 100]).tolist(),
        "met": sum(goal.met for goal in goals),
        "count": len(goals),
        "dots": [goals[place] for place in shown],
        "scale": _scale([*values, *bounds]),
    }


def _trade_off(criteria: Sequence[Criterion], rows: Sequence[Row]) -> dict[str, Any]:
    """Of one case. The objective takes no part: with other weights it is another function."""
    shared = [criterion for criterion in criteria if rows and all(map(criterion.of, rows))]
    if not shared:
        return {"marked": set(), "chart": None}
    values = np.array([[goal.value for criterion in shared if (goal := criterion.of(row))] for row in rows])
    costs = values * [-1 if criterion.at_least else 1 for criterion in shared]
    marked, chart = {row.member.run for row, best in zip(rows, unbeaten(costs), strict=True) if best}, None
    # The chart is of the two metrics that pull against each other most.
    moves = (costs - costs.mean(axis=0)) / np.maximum(np.abs(costs).max(axis=0), 1e-12)
    pairs = [(a, b) for a, b in combinations(range(len(shared)), 2) if shared[a].key != shared[b].key]
    if pairs and len(rows) > 1:
        pair = list(min(pairs, key=lambda pair: float(moves[:, pair[0]] @ moves[:, pair[1]])))
        chart = {
            "axes": [(shared[place], _scale(values[:, place].tolist())) for place in pair],
            "points": list(zip(rows, values[:, pair].tolist(), strict=True)),
        }
    return {"marked": marked, "chart": chart}


def _without_folders(row: Row, keys: dict[str, Any]) -> Row:
    if not (row.error or row.warnings):
        return row
    hidden = Folders({**keys, **row.member.own, "case": row.member.source}).hidden
    return replace(row, error=row.error and hidden(row.error), warnings=tuple(map(hidden, row.warnings)))


def write_cohort_report(job: Job, rows: Sequence[Row], summary: Mapping[str, Any], path: Path) -> None:
    keys = job._given({"case", "cases", "cohort"})
    hidden, rows = Folders(keys).hidden, [_without_folders(row, keys) for row in rows]
    criteria = _criteria(job, planned := [row for row in rows if row.status == "done"])
    by_case: dict[str, list[Row]] = {}
    for row in rows:
        by_case.setdefault(row.member.case, []).append(row)
    cases = []
    for name, own in by_case.items():
        done = [row for row in own if row.status == "done"]
        readings = [[goal for row in done if (goal := criterion.of(row))] for criterion in criteria]
        cases.append({"name": name, "rows": own, "readings": readings, **_trade_off(criteria, done)})
    sliders = blending(rows, path.parent, summary.get("pareto")) if job._explores else ""
    page = render(
        "cohort.html",
        [],
        name=Path(job.output or "").name,
        summary=summary,
        swept=list(job.sweep or {}),
        criteria=criteria,
        cases=cases,
        spreads=[_spread(criterion, planned) for criterion in criteria],
        comparisons=[] if sliders else list(_comparisons(criteria, list(by_case.values()), hidden)),
        sliders=sliders,
        explores=job._explores,
        **script_of([*(*SCRIPTS, "simplex.js", "blend.js") * bool(sliders), "sorting.js"]),
        failed=[row for row in rows if row.status == "failed"],
        warnings=runs_by_warning((row.member.run, row.warnings) for row in rows),
        job_text=toml_text({"cases": list(by_case)}) + hidden(toml_text(keys)),
        setting_text=lambda value: hidden(setting_text(value)),
    )
    write_whole(path, page.encode(errors="replace"), private=bool(sliders))  # which show the CT
