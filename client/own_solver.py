"""A job's problem, for a solver of the user's own."""

import threading
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.anatomy.volumes import finite_array
from bixel.datasets.errors import InputError, shortage_reported
from bixel.datasets.store.case import Case, PathLike
from bixel.pipeline.delivery.calculation import by_rows
from bixel.pipeline.job.file import Job
from bixel.pipeline.planning.solving import Solving
from bixel.pipeline.result import Result
from bixel.pipeline.runs.cache import case_in_use
from bixel.pipeline.runs.driver import Connect, drive
from bixel.pipeline.runs.folder import mode_of
from bixel.pipeline.study.checking import check_job
from bixel.pipeline.work.progress import Progress
from bixel.pipeline.work.run import Run
from bixel.solvers.state import levelled
from bixel.workers.graph.placement import OnDriver
from bixel.workers.pool import Pool
from bixel.workers.resident import matrix_of


class Problem:
    """A job's beams and objectives. A fluence is one flat vector, beam after beam, and is nowhere negative.

    - `x0`: a fluence to start from, which gives the targets about their dose.
    - `operator`: a SciPy `LinearOperator` of voxels × beamlets, in the order of `dose.ravel()`.
    - `case`: the `Case`, whose `structures` index the operator's rows.
    - `beams`: as a result's.
    - `placement`: "task" or "graph", as in `[solver]`.
    """

    @shortage_reported()
    def __init__(self, job: Job, connect: Connect, lasting: bool, close: Callable[[], None] = lambda: None) -> None:
        """A `lasting` cluster keeps the beams. Otherwise this process does, and starts workers when it needs them."""
        _refuse_others(job)
        self._connect, self._close, self._using = connect, close, ExitStack()
        weakref.finalize(self, self._using.close)
        self._study = study = check_job(job, self._using.enter_context(case_in_use(job, None)))
        with connect(None, lambda _: None) as cluster:
            run = Run(study, Pool(cluster.client, check=cluster.check), Progress(), cluster.workers)
            self._beams = beams = run.beam_set(list(run.useful_beams(study.candidates).values()))
            solving = Solving(run, beams)
        self._placed = solving.placed if lasting else OnDriver(matrix_of(beams))
        self._objective = study.aims.on(beams)
        self.case: Case = study.case
        self.beams, self.placement = beams.beams, solving.where if lasting else "task"
        self.operator = LinearOperator((self.case.voxels, beams.beamlets), self._dose, self._slopes, dtype=np.float64)
        self.x0 = levelled(self._placed, self._objective.wanted(beams.rows), beams.beamlets)

    def __repr__(self) -> str:
        return f"<Problem of {len(self.x0):,} beamlets in {len(self.beams)} beams, on {self.case.name!r}>"

    def _fluence(self, x: ArrayLike) -> Floats:
        if (values := finite_array(x, "The fluence")).size != self._beams.beamlets:
            raise InputError(
                f"The fluence has {values.size:,} values, and the beams have {self._beams.beamlets:,} beamlets."
            )
        return values.astype(np.float64).ravel()

    def _dose(self, x: Floats) -> Floats:
        return self.case.spread(self._placed.dose(self._fluence(x))).ravel()

    def _slopes(self, y: Floats) -> Floats:
        return self._placed.gradient(by_rows(self.case, np.asarray(y)), False)

    def objective(self, x: ArrayLike) -> tuple[float, Floats]:
        """The job's objective and its gradient, as `scipy.optimize.minimize(jac=True)` takes them.

        Goals and limits are no part of it. Its dose is `operator @ x`, until `correct` is called.
        """
        value, y = self._objective.of_dose(self._placed.dose(x := self._fluence(x)))
        gradient = np.array(self._placed.gradient(y, False), dtype=np.float64)
        return value + self._objective.add_fluence_terms(x, gradient), gradient

    def correct(self, x: ArrayLike) -> None:
        """Make `objective` exact for the true dose of this fluence, as Bixel does between its own rounds."""
        if self._study.full_kernels:
            with self._connect(None, lambda _: None) as cluster:
                solving = Solving(Run(self._study, Pool(cluster.client, check=cluster.check), Progress()), self._beams)
                solving.placed = self._placed
                self._objective = solving.corrected(self._objective, self._fluence(x))

    def matrix(self) -> Any:
        """The operator as a SciPy sparse array, for a small case."""
        return sparse.hstack([self.case.matrix(beam) for beam in self.beams], format="csr")

    def deliver(self, x: ArrayLike, output: PathLike | None = None, *, overwrite: bool = False) -> Result:
        """Sequence a fluence, and judge its true dose by the job's goals and limits. It is not optimised again.

        `output` is a run folder to write, with its report. The job's own is not used.
        """
        fluence, study = self._fluence(x), self._study
        if fluence.min() < -1e-6 * fluence.max() or fluence.max() <= 0:
            raise InputError(f"The fluence runs from {fluence.min():g} to {fluence.max():g}. Keep it at 0 or more.")
        delivery = study.job.delivery.model_copy(
            update={} if study.was_set("delivery", "sequence") else {"sequence": True}
        )
        job = study.job.model_copy(
            update={"output": output and str(Path(output).expanduser().resolve()), "delivery": delivery}
        )
        given, mode = replace(study, job=job, fluence=fluence.clip(0)), mode_of(overwrite=overwrite, resume=False)
        return drive(job, self._connect, Progress(), threading.Event(), mode, given)

    def close(self) -> None:
        """End the workers that were started for it. Only a job with a [cluster] of its own has any."""
        self._using.close()
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _refuse_others(job: Job) -> None:
    if job._is_cohort or job.method != "fmo":
        raise InputError(
            'A problem is the fluence of given beams on one case. Give a job of method = "fmo", with one `case`.'
        )
    if job.delivery._few_segments or job.delivery.normalise or (job.robust and job.robust.optimise):
        raise InputError("Few segments, normalising and scenarios that steer would change the fluence. Leave them out.")
