"""The plans of a job with [pareto]: where each is placed, and what the surface may still hide."""

import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.cohort_table import Row
from bixel.pipeline.files import JOB
from bixel.pipeline.job.members import Member
from bixel.pipeline.job.pareto_table import ParetoTable

WEIGHTS, START = "pareto.weights", "start_from"


class Explorer:
    """First each metric's best plan, then one that weighs all alike, and then those that close the widest gaps."""

    def __init__(self, table: ParetoTable, folder: Path, members: Sequence[Member]) -> None:
        self._metrics, self._folder, self._runs = len(table.between), folder, [member.run for member in members]
        self._sought: dict[str, list[float]] = {}

    def placed(self, member: Member, ended: Mapping[str, Row]) -> Member | None:
        """With its weights and its start; or None while it has to wait for other plans."""
        if not (values := member.values or self._stored(member.run) or self._new(member.run, ended)):
            return None
        if START in values and (start := Path(values[START]).name) in self._runs:
            if start not in ended:
                return None
            values = values if ended[start].traded else {WEIGHTS: values[WEIGHTS]}
        self._sought[member.run] = values[WEIGHTS]
        return replace(member, values=values)

    def _stored(self, run: str) -> dict[str, Any] | None:
        """A run that has begun keeps its place, so that a resumed cohort keeps the run."""
        with suppress(OSError, tomllib.TOMLDecodeError, KeyError):
            job = tomllib.loads((self._folder / run / JOB).read_text(encoding="utf-8"))
            weights, start = {WEIGHTS: job["pareto"]["weights"]}, Path(job.get(START, "")).name
            return weights | {START: str(self._folder / start)} if start in self._runs else weights
        return None

    def _new(self, run: str, ended: Mapping[str, Row]) -> dict[str, Any] | None:
        from bixel.solvers.search.sandwich import Sandwich, with_least  # SciPy's optimisers are slow to import

        number, count = self._runs.index(run), self._metrics
        found = [row for row in ended.values() if row.traded and row.status == "done"]
        if number > count and not all(own in ended for own in self._runs[:count]):
            return None
        if number <= count or not found:
            weights = with_least(np.eye(count)[number] if number < count else np.ones(count))
        else:
            sought = np.array([*_weights(found), *self._sought.values()])
            weights = Sandwich(_costs(found), np.unique(sought.round(4), axis=0)).next_weights()
        values: dict[str, Any] = {WEIGHTS: weights.round(6).tolist()}
        if found:
            nearest = found[int(np.abs(_weights(found) - weights).sum(axis=1).argmin())]
            values[START] = str(self._folder / nearest.member.run)
        return values


def surface_of(rows: Sequence[Row]) -> dict[str, Any]:
    """For a cohort's summary. It has nothing until each metric has its best plan."""
    from bixel.solvers.search.sandwich import Sandwich

    found = [row for row in rows if row.traded and row.status == "done"]
    if not found or any(row.status != "done" for row in rows[: len(found[0].traded)]):
        return {}
    costs = _costs(found)
    gap = Sandwich(costs, _weights(found)).gap()
    hidden = {
        line["name"]: gap * own for line, own in zip(found[0].traded, np.ptp(costs, axis=0).tolist(), strict=True)
    }
    told = ", ".join(f"{line['name']} by {hidden[line['name']]:.2f} {line['unit']}" for line in found[0].traded)
    text = f"No plan should beat every blend by more than {gap:.1%} of each metric's range at once: {told}."
    return {"pareto": {"gap": gap, "hidden": hidden, "text": text}}


def _costs(rows: Sequence[Row]) -> Floats:
    return np.array([[line["sign"] * line["value"] for line in row.traded] for row in rows])


def _weights(rows: Sequence[Row]) -> Floats:
    return np.array([[line["weight"] for line in row.traded] for row in rows])
