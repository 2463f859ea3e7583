"""The dose–volume histograms. A curve has a point at each dose level, which dvh.js reads out."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from markupsafe import Markup

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.pipeline.aims.goals import EQD2, prescribed_goal
from bixel.pipeline.evaluation.dvh import cumulative_percent, dose_levels
from bixel.pipeline.report.charts import Axis, Chart
from bixel.pipeline.report.markup import render
from bixel.pipeline.report.styles import ORGAN_COLOURS, Shown

CURVES_A_CHART = len(ORGAN_COLOURS)  # so that no colour comes twice
FINE_CURVES = 150  # a page with more takes longer steps of dose
MARKER_CC = 0.03
VOLUME = Axis("Volume (%)", 0, 102)

GoalPoint = tuple[str, float, float, bool, str]  # structure, dose, volume, whether it asks for at least that, text


def dvh(runs: Sequence[Shown]) -> str:
    if not (colours := runs[0].colours):
        return ""
    markers = [name for name in colours if all(is_marker(run, name) for run in runs)]
    names = [name for name in colours if name not in markers]
    count = max(1, -(-len(names) // CURVES_A_CHART))
    groups = [names[i * len(names) // count : (i + 1) * len(names) // count] for i in range(count)]
    groups[-1] += markers
    highest = max(run.result.evaluation.highest() for run in runs)
    levels = dose_levels(highest * min(50, max(1, len(runs) * len(names) / FINE_CURVES)))
    levels = levels[: np.searchsorted(levels, highest, side="right") + 1]
    points = [list(goal_points(run, 1.25 * levels[-1])) for run in runs]
    right = max([float(levels[-1]), *(point[1] for own in points for point in own)])
    dose = Axis("Dose (Gy)", 0, 1.03 * right, most_ticks=9)
    charts = [(_chart(runs, group, markers, levels, points, dose), group) for group in groups]
    scales = {"step": float(levels[1]), "right": dose.high, "top": VOLUME.high}
    return render("dvh.html", runs, charts=charts, markers=markers, has_goals=any(points), scales=scales)


def is_marker(run: Shown, name: str) -> bool:
    """A speck that nothing is asked of, or no structure of this run. Its curve would be a bar across the chart."""
    case = run.result.case
    if not (voxels := len(case.structures.get(name, ()))):
        return True
    if name in case.targets or any(own["structure"] == name for key in ("goals", "limits") for own in run.verdict[key]):
        return False
    return voxels == 1 or bool(case.grid and case.volume_cc(name) < MARKER_CC)


def _chart(
    runs: Sequence[Shown],
    names: Sequence[str],
    markers: Sequence[str],
    levels: Floats,
    points: Sequence[Sequence[GoalPoint]],
    dose: Axis,
) -> Markup:
    chart, colours = Chart("Cumulative dose–volume histograms", dose, VOLUME), runs[0].colours
    numbers = {name: number for number, name in enumerate(colours)}
    for place, run in enumerate(runs):
        seen = run.result.evaluation
        for name in reversed([name for name in names if len(seen.case.structures.get(name, ()))]):  # targets on top
            if name in markers:
                gy = seen.mean(name)
                chart.symbol(gy, 0, "diamond", colours[name], f"{name}: {gy:.2f} Gy", structure=numbers[name])
                continue
            percent = cumulative_percent(seen.doses(name)[0], levels)
            end = np.count_nonzero(percent) + 1
            chart.line(levels[:end], percent[:end], colours[name], 2, run.dashes, structure=numbers[name], run=place)
    for name, gy, volume, at_least, text in dict.fromkeys(point for own in points for point in own):
        if name in names:
            kind = "up" if at_least else "down"
            chart.symbol(gy, volume, kind, colours[name], f"{name}: {text}", structure=numbers[name])
    return chart.html()


def goal_points(run: Shown, most_gy: float) -> Iterator[GoalPoint]:
    """The goals that are a point on a DVH."""
    seen, doses = run.result.evaluation, run.result.summary.get("prescription", {})
    for checked in run.verdict["goals"]:
        if len(seen.courses) > 1 and (checked.get("prior") is False or EQD2.search(checked["require"])):
            continue  # the curve is of the physical sum
        with suppress(InputError):  # a dose in % of a prescription that the summary does not give
            goal = prescribed_goal(seen.case, checked["structure"], checked["require"], doses, seen.fractions)
            asked = goal.requirement
            dose, volume = (asked.at, asked.bound) if asked.metric == "V" else (asked.bound, asked.at)
            if asked.metric in ("D", "V") and goal.to_percent(volume) <= 100 and goal.to_gy(dose) < most_gy:
                yield goal.structure, goal.to_gy(dose), goal.to_percent(volume), ">" in asked.comparison, asked.text
