"""Holds a run in the middle of its solve, so that a test can harm it there however slow the machine is.

The file named by TEST_HOLD does the holding, for as long as it exists. If it reads "driver", the driver waits after a
checkpoint, and still hears a request to stop. If it reads "solver", the wait is inside the solver, wherever that runs.
"""

import os
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bixel.pipeline.work.run import Run
from bixel.workers.graph import placement, spread_solve

ITERATIONS = 3


def until(condition, seconds=120):
    """The condition's first true value."""
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, "waited in vain"
        time.sleep(0.05)
    return value


def _where():
    with suppress(KeyError, FileNotFoundError):
        return Path(os.environ["TEST_HOLD"]).read_text()


def _wait(released=lambda: False):
    Path(os.environ["TEST_HOLD"]).with_suffix(".reached").touch()
    until(lambda: not _where() or released(), 300)


def install(assign=setattr):
    pace, offer = placement.pace_of, Run.offer

    def short_pace(state, *rest):
        if _where() == "solver" and state.iterations >= ITERATIONS:
            _wait()
        usual = pace(state, *rest)
        return replace(usual, pause=0.0) if _where() else usual

    def held_offer(run, plan, dose):
        offer(run, plan, dose)
        if _where() == "driver" and plan.solver["iterations"] >= ITERATIONS:
            run.save()
            _wait(run.pool.stop.is_set)

    assign(placement, "pace_of", short_pace)
    assign(spread_solve, "pace_of", short_pace)
    assign(Run, "offer", held_offer)


class Hold:
    """Holds the runs of this process, and of every Python that it starts, batch jobs included."""

    def __init__(self, folder, monkeypatch, where="driver"):
        self._file = folder / "hold"
        self._file.write_text(where)
        (folder / "site").mkdir()
        (folder / "site" / "sitecustomize.py").write_text("import holding\nholding.install()\n")
        monkeypatch.setenv("TEST_HOLD", str(self._file))
        self._path = os.environ.get("PYTHONPATH", "")
        monkeypatch.setenv("PYTHONPATH", f"{folder / 'site'}:{Path(__file__).parent}", prepend=os.pathsep)
        install(monkeypatch.setattr)
        self._monkeypatch = monkeypatch

    def reached(self):
        def there():
            for summary in Path().glob("runs/*/summary.json"):
                assert '"failed"' not in (text := summary.read_text()), text
            return self._file.with_suffix(".reached").exists()

        until(there)

    def release(self):
        self._file.unlink(missing_ok=True)
        self._monkeypatch.setenv("PYTHONPATH", self._path)
