"""The scheduler's side of the dashboard's Bixel page: it keeps the recent runs' states, and serves them.

This module travels to the scheduler by value, so it must import nothing of Bixel's.
"""

from __future__ import annotations

import asyncio
import json
import math
import re
import time
from datetime import timedelta
from typing import Any, TypeVar

from tornado import locks, web

OPERATION = "bixel_publish"
MOST_RUNS = 24
HELD_S = 2.0

T = TypeVar("T")


def keep_recent(runs: dict[str, T], run_id: str, value: T) -> None:
    """Set a run's value, and forget the runs that have been silent for longest."""
    runs.pop(run_id, None)
    runs[run_id] = value
    while len(runs) > MOST_RUNS:
        del runs[next(iter(runs))]


class Board:
    """The runs' states. A browser's request is held until there is news, so it hears of an end at once."""

    def __init__(self) -> None:
        self.runs: dict[str, dict[str, Any]] = {}
        self.version, self._served, self._asked_at = 0, 0, -math.inf
        self._news = locks.Condition()

    async def receive(self, states: dict[str, str], last: bool = False) -> None:
        now = time.monotonic()
        for run_id, text in states.items():
            state = json.loads(text, parse_constant=lambda _: None)  # a browser's JSON has no NaN or Infinity
            if not (before := self.runs.get(run_id, {"began": now})).get("ended"):
                keep_recent(self.runs, run_id, state | {"id": run_id, "began": before["began"], "heard": now})
        self.version += 1
        self._news.notify_all()
        if last and now - self._asked_at < 2 * HELD_S:
            while self._served < self.version and time.monotonic() - now < HELD_S:
                await asyncio.sleep(0.05)
            await asyncio.sleep(0.2)  # for the answer to leave

    async def after(self, version: str) -> dict[str, Any]:
        self._asked_at = time.monotonic()
        if version == str(self.version):
            await self._news.wait(timedelta(seconds=HELD_S))
        self._served, runs = self.version, sorted(self.runs.values(), key=lambda run: -run["began"])
        return {"now": time.monotonic(), "version": self.version, "runs": runs}


def attach(template: str, may_start: bool, dask_scheduler: Any) -> tuple[int, str] | None:
    """Add the page, once, and return its port and path. None if there is no dashboard, and none may be started.

    Bokeh takes half a second to import, so the dashboard and the page are set up at the first visit.
    """
    if not ((dashboard := _dashboard_of(dask_scheduler)) or may_start):
        return None
    place = dask_scheduler.http_server.port, f"{dashboard.prefix if dashboard else ''}/bixel"
    if OPERATION in dask_scheduler.handlers:
        return place
    routing, board = dask_scheduler.http_application, Board()

    class FirstVisit(web.Application):
        def find_handler(self, request: Any, **keys: Any) -> Any:
            routing.applications = [own for own in routing.applications if own is not self]
            _serve(template, board, dask_scheduler)
            return routing.find_handler(request, **keys)

    routing.applications.insert(0, FirstVisit())
    dask_scheduler.handlers[OPERATION] = board.receive
    return place


def _dashboard_of(scheduler: Any) -> Any:
    return next((own for own in scheduler.http_application.applications if hasattr(own, "app_paths")), None)


def _serve(template: str, board: Board, scheduler: Any) -> None:
    from distributed.dashboard.components.scheduler import env
    from distributed.dashboard.scheduler import connect, template_variables

    if not _dashboard_of(scheduler):
        connect(scheduler.http_application, scheduler.http_server, scheduler)
    navigation = template_variables(scheduler)  # memoised: this scheduler's alone, and shared by its pages
    page = env.from_string(template)

    class Page(web.RequestHandler):
        def get(self) -> None:
            self.write(page.render(navigation))

    class Runs(web.RequestHandler):
        async def get(self) -> None:
            self.set_header("Cache-Control", "no-store")
            self.set_header("X-Content-Type-Options", "nosniff")
            self.write(await board.after(self.get_argument("after", "")))

    prefix = re.escape(_dashboard_of(scheduler).prefix)
    scheduler.http_application.add_handlers(".*", [(f"{prefix}/bixel", Page), (rf"{prefix}/bixel\.json", Runs)])
    navigation["pages"].append("bixel")
