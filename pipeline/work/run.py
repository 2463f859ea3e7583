"""What a planning method works with: its study, the workers, the beam source, and somewhere to leave its best plan."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.store.beam import Beam, beam_label, find_beam, stored_keys
from bixel.pipeline.study.beams import Candidate
from bixel.pipeline.study.study import Study
from bixel.pipeline.work.checkpoint import save_checkpoint
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.progress import Progress
from bixel.workers.pool import Pool
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.beams import compute_beam


class _Seldom:
    """Lets a chore run every so often, and so that it takes a twentieth of the time at most."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._due = seconds, 0.0

    def __call__(self, chore: Callable[[], None]) -> None:
        if (began := time.monotonic()) >= self._due:
            chore()
            self._due = began + max(self._seconds, 20 * (time.monotonic() - began))


@dataclass
class Run:
    study: Study
    pool: Pool
    progress: Progress
    expected_workers: int = 1  # batch workers that are still in the queue count too
    folder: Path | None = None
    watched: bool = False  # whether a dashboard shows the best plan's goals
    resumed: Plan | None = None  # the checkpoint's, where the run goes on from one
    best: Plan | None = None  # the last that was offered
    stages: dict[str, float] = field(default_factory=dict)  # seconds
    closing: ExitStack = field(default_factory=ExitStack)  # what is to be undone when the run leaves its workers
    _saved: Plan | None = None
    _checkpoints: _Seldom = field(default_factory=lambda: _Seldom(1.0))
    _goal_checks: _Seldom = field(default_factory=lambda: _Seldom(1.0))

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.stages[name] = self.stages.get(name, 0.0) + time.perf_counter() - began

    def offer(self, plan: Plan, dose: Callable[[], Floats] | None) -> None:
        """Keep a plan as the one to return, or to resume from, if the run ends now. `dose` gives its dose by rows.

        Its beams need not be stored yet.
        """
        self.best = plan
        self._checkpoints(self.save)
        if dose and self.watched and self.study.goals and not self.pool.stop.is_set():
            case = self.study.case
            self._goal_checks(lambda: self.progress.goals(self.study.at_centres(case.spread(dose()))))

    def resume(self, plan: Plan) -> None:
        """A checkpoint's plan is the best so far, and no longer one at which the method has ended."""
        self.resumed, self.best = plan, plan.unfinished()
        self._saved = self.best

    def save(self) -> None:
        if self.folder and self.best and self.best is not self._saved:
            save_checkpoint(self.folder, self.best)
            self._saved = self.best

    def reached(self) -> tuple[int, int]:
        """How far the run has come: the beams in its store, and its iterations."""
        stored = len(stored_keys(self.study.case.path))
        return stored, self.best.history[-1][0] if self.best and self.best.history else 0

    def beam_set(self, beams: Sequence[Beam]) -> BeamSet:
        return BeamSet.of(self.study.case, beams)

    def beams(self, candidates: Sequence[Candidate]) -> list[Beam | None]:
        """The beam source. What is not stored is computed, one task a beam. None stands for a beam that misses."""
        case, began = self.study.case, time.time_ns()
        found = [c if isinstance(c, Beam) else find_beam(case.path, c.key(case.id)) for c in candidates]
        wanted = {c: i for i, c in reversed(list(enumerate(candidates))) if found[i] is None}
        if not wanted:
            return found
        computed: dict[Candidate, Beam | None] = {}
        with self.stage("dose"):
            futures = {
                self.pool.submit("dose", compute_beam, case.path, case.id, spec, (began, place)): spec
                for spec, place in reversed(wanted.items())
            }
            self.progress.step("Dose", 0, len(futures))
            for future, beam in self.pool.completed(futures):
                computed[futures[future]] = beam
                self.progress.step("Dose", len(computed), len(futures))
        return [beam or computed[candidate] for candidate, beam in zip(candidates, found, strict=True)]

    def useful_beams(self, candidates: Sequence[Candidate]) -> dict[int, Beam]:
        """The candidates as stored beams, by their numbers, without those that miss the target."""
        beams = self.beams(candidates)
        for candidate, beam in zip(candidates, beams, strict=True):
            if beam is None:
                label = beam_label(candidate.gantry, candidate.couch, candidate.couch_z)
                self.progress.warn(f"The beam at {label} misses the target, and is dropped.")
        if not any(beams):
            raise InputError("Every beam misses the target. Check couch_z, isocentre_mm and field_mm in [beams].")
        return {number: beam for number, beam in enumerate(beams) if beam}


def deadline_in(seconds: float | None) -> float:
    """A time on the clock of `time.monotonic`."""
    return time.monotonic() + (math.inf if seconds is None else seconds)
