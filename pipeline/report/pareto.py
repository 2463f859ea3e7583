"""The part of a Pareto cohort's report in which its plans are blended. blend.js moves it."""

import math
import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from bixel.datasets.anatomy.grid import Floats, Grid
from bixel.datasets.errors import InputError
from bixel.pipeline.aims.goals import Goal, metric_goal, prescribed_goal
from bixel.pipeline.cohort_table import Row
from bixel.pipeline.report.charts import ACCENT, INK, Axis, Chart
from bixel.pipeline.report.dvh import dvh
from bixel.pipeline.report.markup import render
from bixel.pipeline.report.slices.veil import veils_of
from bixel.pipeline.report.slices.viewer import dose_planes
from bixel.pipeline.report.slices.volumes import Packed, Volume, pack_alike, pack_rounded
from bixel.pipeline.report.styles import Shown, runs_of
from bixel.pipeline.result import Result
from bixel.workers.threads import in_threads

# Of all plans together: the voxels of their doses, and the samples of their structures.
MOST_VOXELS, MOST_SAMPLES = 7_000_000, 1_500_000
SAMPLES = 4000  # of one structure


def blending(rows: Sequence[Row], folder: Path, surface: dict[str, Any] | None) -> str:
    numbered = {number: row for number, row in enumerate(rows) if row.traded and row.status == "done"}
    if len(numbered) < 2:
        return ""
    results, lines = _opened([folder / row.member.run for row in numbered.values()]), rows[min(numbered)].traded
    values = np.array([[line["value"] for line in row.traded] for row in numbered.values()])
    first = _most_even(values * [line["sign"] for line in lines])
    shown = replace(runs_of([results[first]])[0], veil=veils_of(results)[0])
    charts, goals = _charts(lines, values), shown.verdict["goals"]
    samples, spans = _samples(results, list(shown.colours))
    facts = {
        "rows": list(numbered),
        "first": first,
        "command": f"bixel blend {shlex.quote(folder.name)}",
        "spans": spans,
        "metrics": [
            _measure(shown, line["structure"], line["metric"], metric_goal) | {"sign": line["sign"], "values": own}
            for line, own in zip(lines, values.T.tolist(), strict=True)
        ],
        "goals": [
            _measure(shown, goal["structure"], goal["require"], prescribed_goal)
            | {"values": [result.summary["verdict"]["goals"][place]["value"] for result in results]}
            for place, goal in enumerate(goals)
        ],
        "charts": [{"metrics": pair, "ends": [[a.low, a.high] for a in (own.x, own.y)]} for pair, own in charts],
    }
    grid, doses = shown.result.case.grid, list[Packed]()
    if grid and shown.veil:
        doses = pack_alike(
            [shown.veil.dose(own.evaluation.dose.values.reshape(grid.shape)) for own in results], MOST_VOXELS
        )
    parts = {"planes": dose_planes([shown], finely=False), "dvh": dvh([shown]), "charts": [c.html() for _, c in charts]}
    keys = {"lines": lines, "values": values, "goals": goals, "surface": surface, "samples": samples, "doses": doses}
    return render("pareto.html", [shown], facts=facts, **parts, **keys)


def _opened(folders: Sequence[Path]) -> list[Result]:
    """With one case for all, whose structures are then sampled once."""
    results = in_threads(Result.open, folders, CPU_COUNT)
    return [replace(result, case=results[0].case) for result in results]


def _most_even(costs: Floats) -> int:
    shares = (costs - costs.min(axis=0)) / np.ptp(costs, axis=0).clip(1e-9)
    return int(shares.max(axis=1).argmin())


def _charts(lines: Sequence[dict[str, Any]], values: Floats) -> list[tuple[tuple[int, int], Chart]]:
    """Every pair of up to three metrics; of more, the first against each other one."""
    charts = []
    for a, b in list(combinations(range(len(lines)), 2))[: max(3, len(lines) - 1)]:
        x, y = (
            Axis.about(f"{lines[n]['name']} ({lines[n]['unit']})", values[:, n], 0.08, most_ticks=5) for n in (a, b)
        )
        chart = Chart(f"{y.label} against {x.label}", x, y, 1.5)
        chart.rings(values[:, a], values[:, b], INK, 7, 1.3)
        chart.symbol(values[0, a], values[0, b], "diamond", ACCENT, "The blend")
        charts.append(((a, b), chart))
    return charts


def _samples(results: Sequence[Result], names: Sequence[str]) -> tuple[Packed, list[tuple[int, int]]]:
    """A row for each plan, with the same points of each structure; and where each structure's lie in it."""
    most, random = min(SAMPLES, MOST_SAMPLES // (len(results) * len(names))), np.random.default_rng(0)
    sampled = in_threads(lambda own: {name: own.evaluation.doses(name)[0] for name in names}, results, CPU_COUNT)
    parts = []
    for name in names:
        doses = np.array([own[name] for own in sampled])
        order = np.argsort(doses.mean(axis=0))  # one from each band of dose is better than a draw from all
        count = min(most, len(order))
        parts.append(doses[:, order[((np.arange(count) + random.random(count)) * len(order) / count).astype(int)]])
    table, ends = np.concatenate(parts, axis=1)[None], np.cumsum([0, *(own.shape[1] for own in parts)]).tolist()
    packed = pack_rounded(Volume(Grid.of(table.shape, (1, 1, 1), (0, 0, 0)), table), math.inf)
    return packed, list(pairwise(ends))


def _measure(shown: Shown, structure: str, text: str, read: Callable[..., Goal]) -> dict[str, Any]:
    """How the script reads a metric or a goal from the samples. With no `kind`, it mixes the plans' own values."""
    seen = shown.result.evaluation
    try:
        goal = read(seen.case, structure, text, seen.prescription, seen.fractions)
    except InputError:
        return {}
    asked = goal.requirement
    known = {
        "structure": list(shown.colours).index(goal.structure),
        "comparison": asked.comparison,
        "bound": asked.bound,
    }
    return known | ({} if asked.alpha_beta or shown.result.earlier else _of_samples(goal))


def _of_samples(goal: Goal) -> dict[str, Any]:
    asked = goal.requirement
    if asked.metric == "V":
        return {"kind": "V", "at": goal.to_gy(asked.at), "unit": goal.from_percent(1.0)}
    if asked.metric == "D":
        return {"kind": "D", "at": goal.to_percent(asked.at), "unit": goal.from_gy(1.0)}
    return {"kind": "mean", "at": goal.exponent, "unit": goal.from_gy(1.0)} if asked.metric == "gEUD" else {}
