"""The scheduler's side of the dashboard's Bixel page: it keeps the recent runs' states, and serves them.

This module travels to the scheduler by value, so it must import nothing of Bixel's.
"""

import json
import re
import time
from typing import Any, TypeVar

from tornado import web

OPERATION = "bixel_publish"
MOST_RUNS = 24

T = TypeVar("T")


def keep_recent(runs: dict[str, T], run_id: str, value: T) -> None:
    """Set a run's value, and forget the runs that have been silent for longest."""
    runs.pop(run_id, None)
    runs[run_id] = value
    while len(runs) > MOST_RUNS:
        del runs[next(iter(runs))]


def attach(template: str, may_start: bool, dask_scheduler: Any) -> bool:
    """Add the page, once. False if the scheduler has no dashboard, and none may be started.

    Bokeh takes half a second to import, so the dashboard and the page are set up at the first visit.
    """
    if OPERATION in dask_scheduler.handlers:
        return True
    routing, runs = dask_scheduler.http_application, dict[str, dict[str, Any]]()
    if not (may_start or _dashboard_of(dask_scheduler)):
        return False

    def receive(states: dict[str, str]) -> None:
        now = time.monotonic()
        for run_id, text in states.items():
            state = json.loads(text, parse_constant=lambda _: None)  # a browser's JSON has no NaN or Infinity
            began = runs[run_id]["began"] if run_id in runs else now
            keep_recent(runs, run_id, state | {"id": run_id, "began": began, "heard": now})

    class FirstVisit(web.Application):
        def find_handler(self, request: Any, **keys: Any) -> Any:
            routing.applications = [own for own in routing.applications if own is not self]
            _serve(template, runs, dask_scheduler)
            return routing.find_handler(request, **keys)

    routing.applications.insert(0, FirstVisit())
    dask_scheduler.handlers[OPERATION] = receive
    return True


def _dashboard_of(scheduler: Any) -> Any:
    return next((own for own in scheduler.http_application.applications if hasattr(own, "app_paths")), None)


def _serve(template: str, runs: dict[str, dict[str, Any]], scheduler: Any) -> None:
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
        def get(self) -> None:
            self.set_header("Cache-Control", "no-store")
            self.set_header("X-Content-Type-Options", "nosniff")
            self.write({"now": time.monotonic(), "runs": sorted(runs.values(), key=lambda run: -run["began"])})

    prefix = re.escape(_dashboard_of(scheduler).prefix)
    scheduler.http_application.add_handlers(".*", [(f"{prefix}/bixel", Page), (rf"{prefix}/bixel\.json", Runs)])
    navigation["pages"].append("bixel")
