"""Feeds the dashboard's Bixel page, for one run or for a cohort."""

import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import distributed
import numpy as np

from bixel.pipeline.cohort_table import Row
from bixel.pipeline.files import SUMMARY
from bixel.pipeline.job.members import Member
from bixel.pipeline.runs.heartbeat import DRIVER, read_record
from bixel.pipeline.study.study import Study
from bixel.pipeline.work.progress import Event
from bixel.schedulers.board import publish

MOST_POINTS = 400
DVH_POINTS = 120
MOST_CELLS, MOST_LISTED = 2000, 12  # of a cohort's runs


class LivePage:
    def __init__(self, client: distributed.Client, study: Study) -> None:
        self._client, self._id, self._began, self._sent_at = client, uuid.uuid4().hex, time.monotonic(), 0.0
        name = Path(study.job.output).name if study.job.output else study.case.name
        self._state: dict[str, Any] = {
            "name": name,
            "method": study.job.method,
            "stage": "",
            "history": [],
            "goals": [],
        }
        publish(client, self._id, self._state)

    def end(self) -> None:
        publish(self._client, self._id, {**self._state, "stage": f"Ended. {self._state['stage']}"})

    def __call__(self, event: Event) -> None:
        state = self._state
        if event.kind == "goals":
            state["goals"] = list(event.goals)
        elif event.kind == "step":
            state["stage"] = event.line()
            if event.objective is not None:
                if len(state["history"]) >= MOST_POINTS:
                    state["history"] = state["history"][::2]
                state["history"].append([time.monotonic() - self._began, event.objective])
        if event.kind == "goals" or time.monotonic() - self._sent_at >= 0.5:
            self._sent_at = time.monotonic()
            publish(self._client, self._id, state)


class CohortPage:
    """One card: a cell for each run, those under way, and the best plan, which misses fewest goals."""

    def __init__(self, client: distributed.Client, folder: Path, method: str, members: Sequence[Member]) -> None:
        self._client, self._id, self._folder, self._members = client, uuid.uuid4().hex, folder, members
        self._state: dict[str, Any] = {"name": folder.name, "method": method, "history": [], "goals": []}
        self._best: Row | None = None

    def show(self, rows: Mapping[str, Row], running: Sequence[Member], stage: str) -> None:
        under_way = {member.run for member in running}
        cells = [
            (member.run, _state_of(rows.get(member.run), member.run in under_way))
            for member in self._members[:: -(-len(self._members) // MOST_CELLS)]
        ]
        listed = [
            (member.run, read_record(self._folder / member.run / DRIVER).get("progress", "Starting"))
            for member in running[:MOST_LISTED]
        ]
        done = (row for row in rows.values() if row.status == "done")
        best = min(done, key=lambda row: (not row.met, row.missed, row.objective), default=None)
        if best and best is not self._best:
            with suppress(OSError, KeyError):  # a shared disk may not show the worker's files yet
                run = self._folder / best.member.run
                goals = read_record(run / SUMMARY)["verdict"]["goals"]
                self._state |= {"dvh": _curves(run / "dvh.parquet"), "goals": goals, "best": best.member.run}
                self._best = best
        publish(self._client, self._id, self._state | {"stage": stage, "cells": cells, "running": listed})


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
