"""A cohort's table: a row for each run, read from that run's folder, and kept as Parquet and CSV."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from bixel.datasets.errors import InputError
from bixel.datasets.exporters.sheet import csv_file
from bixel.datasets.tables.text import squeezed
from bixel.pipeline.aims.goals import parse_requirement
from bixel.pipeline.files import read_summary, write_parquet, write_whole
from bixel.pipeline.job.file import Job, toml_value
from bixel.pipeline.job.members import Member
from bixel.pipeline.verdict import verdict_in

RESULTS, RESULTS_CSV = "results.parquet", "results.csv"
ROW_KEYS = ("status", "objective", "seconds", "verdict", "warnings", "reference", "traded")  # of a summary


class Reading(NamedTuple):
    """One goal of one run."""

    structure: str
    metric: str
    unit: str
    at_least: bool
    bound: float
    value: float
    met: bool

    @property
    def key(self) -> tuple[str, str, str]:
        """Patients may spell one structure differently."""
        return squeezed(self.structure), squeezed(self.metric), self.unit


@dataclass(frozen=True, slots=True)
class Row:
    member: Member
    status: str
    error: str | None = None
    objective: float | None = None
    seconds: float | None = None
    met: bool | None = None
    goals: tuple[Reading, ...] = ()
    reference: tuple[Reading, ...] = ()  # the same goals, in the job's reference dose
    unchecked: bool = False  # whether it has a goal that could not be checked
    warnings: tuple[str, ...] = ()
    traded: tuple[dict[str, Any], ...] = ()  # the metrics of [pareto], as the run's summary lists them
    kept: bool = False  # it was finished before the cohort was resumed

    @property
    def missed(self) -> int:
        return sum(not goal.met for goal in self.goals)


def row_of(member: Member, summary: Mapping[str, Any]) -> Row:
    """A run that has not ended counts as cancelled."""
    status = summary["status"] if summary["status"] in ("done", "failed") else "cancelled"
    if "objective" not in summary or status == "failed":
        return Row(member, status, summary.get("error"))
    verdict = verdict_in(summary)
    return Row(
        member,
        status,
        objective=summary["objective"],
        seconds=summary["seconds"],
        met=verdict["met"],
        goals=tuple(map(_reading, verdict["goals"])),
        reference=tuple(map(_reading, summary.get("reference", ()))),
        unchecked=bool(verdict.get("unchecked")),
        warnings=tuple(map(sys.intern, summary.get("warnings", ()))),
        traded=tuple(summary.get("traded", ())),
        kept=summary.get("kept", False),
    )


def stored_row(folder: Path, member: Member) -> Row:
    try:
        return row_of(member, read_summary(folder / member.run))
    except InputError:
        return Row(member, "cancelled")


def _reading(goal: Mapping[str, Any]) -> Reading:
    asked = parse_requirement(goal["require"])
    structure, metric, unit = map(sys.intern, (goal["structure"], asked.name, goal["unit"]))
    return Reading(structure, metric, unit, ">" in asked.comparison, asked.bound, goal["value"], goal["met"])


def runs_by_warning(warnings: Iterable[tuple[str, Iterable[str]]]) -> dict[str, list[str]]:
    """From each run's name and warnings. The rarest come first: those that all runs share are of the job."""
    runs: dict[str, list[str]] = {}
    for run, texts in warnings:
        for text in texts:
            runs.setdefault(text, []).append(run)
    return dict(sorted(runs.items(), key=lambda pair: len(pair[1])))


def goal_columns(job: Job, rows: Sequence[Row]) -> dict[tuple[str, str, str], str]:
    """A name for each `Reading.key`, such as "Cord Dmean". A second unit of one metric is named."""
    spelt, columns = {squeezed(goal.structure): goal.structure for goal in job.goal}, dict[tuple[str, str, str], str]()
    for goal in (goal for row in rows for goal in row.goals):
        if (key := goal.key) not in columns:
            name = f"{spelt.get(key[0], goal.structure)} {goal.metric}"
            columns[key] = f"{name} ({goal.unit})" if name in columns.values() else name
    return columns


def setting_text(value: Any) -> str:
    return value if isinstance(value, str) else toml_value(value)


def write_table(folder: Path, job: Job, rows: Sequence[Row]) -> None:
    import pyarrow

    text, number, flag = pyarrow.string(), pyarrow.float64(), pyarrow.bool_()
    columns: dict[str, tuple[list[Any], Any]] = {"case": ([row.member.case for row in rows], text)}
    for key in dict.fromkeys([*(key for row in rows for key in row.member.own), *(job.sweep or {})]):
        cells = [row.member.keys.get(key) for row in rows]
        values = (job.sweep or {}).get(key) or [cell for cell in cells if cell is not None]
        kinds, name = set(map(type, values)), "sweep.objective" if key == "objective" else key
        if kinds == {bool}:
            columns[name] = cells, flag
        elif kinds <= {int, float} and all(isinstance(value, float) or abs(value) < 2**53 for value in values):
            columns[name] = cells, number if float in kinds else pyarrow.int64()
        else:
            columns[name] = [None if cell is None else setting_text(cell) for cell in cells], text
    for name, kind in (("status", text), ("error", text), ("objective", number), ("seconds", number), ("met", flag)):
        columns[name] = [getattr(row, name) for row in rows], kind
    for goal, name in goal_columns(job, rows).items():
        columns[name] = [next((g.value for g in row.goals if g.key == goal), None) for row in rows], number
        if any(row.reference for row in rows):
            found = [next((g.value for g in row.reference if g.key == goal), None) for row in rows]
            columns[f"{name}, reference"] = found, number
    for place, name in enumerate(job.pareto.between if job.pareto else ()):
        for column, key in ((name, "value"), (f"{name}, weight", "weight")):
            columns[column] = [row.traded[place][key] if row.traded else None for row in rows], number
    columns["run"] = [row.member.run for row in rows], text
    columns["warnings"] = ["\n".join(row.warnings) or None for row in rows], text

    write_parquet(folder / RESULTS, {name: pyarrow.array(*column) for name, column in columns.items()})
    lines = zip(*([name, *cells] for name, (cells, _) in columns.items()), strict=True)
    write_whole(folder / RESULTS_CSV, csv_file(lines))
