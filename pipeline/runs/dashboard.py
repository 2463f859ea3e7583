"""Feeds the dashboard's Bixel page: a progress listener."""

import time
import uuid
from pathlib import Path
from typing import Any

import distributed

from bixel.pipeline.planning.progress import Event
from bixel.pipeline.planning.study import Study
from bixel.schedulers.board import publish

MOST_POINTS = 400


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
