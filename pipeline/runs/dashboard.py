"""Feeds the dashboard's Bixel page, for one run or for a cohort."""

import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from bixel.pipeline.cohort_table import Row
from bixel.pipeline.files import REPORT, SUMMARY
from bixel.pipeline.job.members import Member
from bixel.pipeline.runs.heartbeat import DRIVER, read_record
from bixel.pipeline.runs.requeue import HandedOver
from bixel.pipeline.study.study import Study
from bixel.pipeline.work.progress import Event, Progress
from bixel.schedulers.board import publish, publish_last
from bixel.schedulers.cluster import Cluster

MOST_POINTS = 400
DVH_POINTS = 120
MOST_CELLS, MOST_LISTED = 2000, 12  # of a cohort's runs


class _Card:
    """It shows how the block that it is entered for has ended."""

    def __init__(self, cluster: Cluster, name: str, method: str, folder: Path | None) -> None:
        self._client, self._id, self._folder = cluster.client if cluster.dashboard else None, uuid.uuid4().hex, folder
        self._state: dict[str, Any] = {"name": name, "method": method, "stage": "", "history": [], "goals": []}

    def _publish(self) -> None:
        if self._client:
            publish(self._client, self._id, self._state)

    def conclude(self, verdict: Mapping[str, Any]) -> None:
        self._state |= {"verdict": verdict["text"], "met": verdict["met"] and verdict["complete"]}
        self._state |= {
            "goals": verdict.get("goals", self._state["goals"]),
            "report": self._folder and str(self._folder / REPORT),
        }

    def __enter__(self) -> Self:
        self._publish()
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        if error:
            handed_over = isinstance(error, HandedOver)
            told = (
                "The work goes on in another batch job, with a new dashboard." if handed_over else f"Stopped: {error}"
            )
            self._state |= {"verdict": told, "goals": self._state["goals"] * ("best" in self._state)}
        if self._client:
            publish_last(self._client, self._id, self._state | {"stage": f"Ended. {self._state['stage']}"})


class LivePage(_Card):
    def __init__(self, cluster: Cluster, study: Study, progress: Progress) -> None:
        folder = Path(study.job.output) if study.job.output else None
        super().__init__(cluster, folder.name if folder else study.case.name, study.job.method, folder)
        self._began, self._sent_at = time.monotonic(), 0.0
        if self._client:
            progress.listeners.append(self)

    def __call__(self, event: Event) -> None:
        state = self._state
        if event.kind == "goals":
            state["goals"] = list(event.goals)
        elif event.kind == "step":
            state["stage"] = event.line()
            if event.uncertainty is not None:
                state["measure"] = "Uncertainty, %"
            if (value := event.objective if event.uncertainty is None else 100 * event.uncertainty) is not None:
                if len(state["history"]) >= MOST_POINTS:
                    state["history"] = state["history"][::2]
                state["history"].append([time.monotonic() - self._began, value])
        if event.kind == "goals" or time.monotonic() - self._sent_at >= 0.5:
            self._sent_at = time.monotonic()
            self._publish()


class CohortPage(_Card):
    """A cell for each run, those under way, and the best plan, which misses fewest goals."""

    def __init__(self, cluster: Cluster, folder: Path, method: str, members: Sequence[Member]) -> None:
        super().__init__(cluster, folder.name, method, folder)
        self._runs, self._members = folder, members
        self._best: Row | None = None

    def show(self, rows: Mapping[str, Row], running: Sequence[Member]) -> None:
        if not self._client:
            return
        under_way = {member.run for member in running}
        cells = [
            (member.run, _state_of(rows.get(member.run), member.run in under_way))
            for member in self._members[:: -(-len(self._members) // MOST_CELLS)]
        ]
        listed = [
            (member.run, read_record(self._runs / member.run / DRIVER).get("progress", "Starting"))
            for member in running[:MOST_LISTED]
        ]
        done = (row for row in rows.values() if row.status == "done")
        best = min(done, key=lambda row: (not row.met, row.missed, row.objective), default=None)
        if best and best is not self._best:
            with suppress(OSError, KeyError):  # a shared disk may not show the worker's files yet
                run = self._runs / best.member.run
                goals = read_record(run / SUMMARY)["verdict"]["goals"]
                self._state |= {"dvh": _curves(run / "dvh.parquet"), "goals": goals, "best": best.member.run}
                self._best = best
        self._state |= {"stage": f"Runs: {len(rows)} of {len(self._members)}", "cells": cells, "running": listed}
        self._publish()


def _state_of(row: Row | None, running: bool) -> str:
    if row is None:
        return "running" if running else "waiting"
    return row.status if row.status != "done" else "met" if row.met else "not met"


def _curves(path: Path) -> list[dict[str, Any]]:
    import pyarrow.parquet

    table = pyarrow.parquet.read_table(path)
    names, points = table["structure"].to_numpy(), np.c_[table["dose_gy"], table["volume_percent"]].round(3)
    curves = []
    for name in dict.fromkeys(names):
        own = points[names == name]
        own = own[: np.count_nonzero(own[:, 1]) + 1]
        curves.append(
            {"structure": name, "points": [*own[: -1 : -(-len(own) // DVH_POINTS)].tolist(), own[-1].tolist()]}
        )
    return curves
