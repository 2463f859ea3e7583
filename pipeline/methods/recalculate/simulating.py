"""A plan's dose by Monte Carlo: rounds of batches, until it is as certain as the job asks."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Singles
from bixel.datasets.errors import InputError
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.pipeline.delivery.calculation import NO_DOSE
from bixel.pipeline.delivery.fluence import maps_apart, maps_through
from bixel.pipeline.delivery.tally import GROUPS, Tally
from bixel.pipeline.job.monte_carlo_table import USUAL_UNCERTAINTY
from bixel.pipeline.study.estimate import HISTORIES_A_SECOND, histories_for
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run
from bixel.workers.graph.beam_subsets import summed
from bixel.workers.graph.window import expected_threads
from bixel.workers.monte_carlo.source import Source, sources_of
from bixel.workers.pool import Future, Pool
from bixel.workers.tasks.forward import forward
from bixel.workers.tasks.histories import CORNERS, batch_dose, corner_dose

SUMMED = 3  # batches that one task adds up. It decides each batch's group, and so a seed's result
ROUND = GROUPS * SUMMED  # batches
USUAL_ROUNDS = 25  # to the usual uncertainty
MOST_HISTORIES = 2**20  # in a batch
AHEAD = 20  # batches a thread, of the oldest that is still out
MISFIT = 0.04


def simulated(run: Run, plan: Plan) -> Plan:
    """The rounds are taken in order, and a batch depends on its number alone. So the workers make no difference."""
    case, pool, table = run.study.case, run.pool, run.study.job.monte_carlo
    assert plan.treatments and table
    sources = sources_of(maps_apart(plan.treatments), case.position)
    if not sources:
        raise InputError(NO_DOSE)
    tally = (run.resumed and run.resumed.tally(run.study)) or _empty_tally(run, maps_through(plan.treatments))
    usual = histories_for(case, sum(own.particles for own in sources), tally.own_means, USUAL_UNCERTAINTY)
    size = run.resumed.memo["histories"] if run.resumed else _batch_size(usual, len(tally.own_means))
    facts: dict[str, Any] = {"dose_to": "water", "pyradmc": metadata.version("pyradmc"), "machines": _machines(sources)}
    plan = replace(plan, warnings=(*plan.warnings, *_misfits(facts["machines"])))

    def counted(tally: Tally) -> Plan:
        done = GROUPS * tally.batches
        told = {"uncertainty": tally.uncertainty, "histories": done * size, "batches": done, **facts}
        memo, history = {"histories": size, "batches": tally.batches}, [(done, 0.0, 0.0)]
        return replace(
            plan, history=history, facts=plan.facts | {"monte_carlo": told}, memo=memo, memo_arrays=tally.arrays
        )

    def needed(tally: Tally) -> int:
        batches = (
            GROUPS * tally.batches * tally.uncertainty**2 if tally.batches else usual / size * USUAL_UNCERTAINTY**2
        )
        return ROUND * math.ceil(batches / table.uncertainty**2 / ROUND)

    if tally.batches and tally.uncertainty <= table.uncertainty:
        return counted(tally)
    threads, first = expected_threads(pool, run.expected_workers), GROUPS * tally.batches
    histories, shared = (needed(tally) - first) * size, pool.share("sources", sources)
    run.progress.note(
        f"Monte Carlo needs about {math.ceil(histories / 1e6):,} million histories: about "
        f"{math.ceil(histories / HISTORIES_A_SECOND / threads / 60):,} min on {threads} core{'s' * (threads > 1)}. "
        "The first time, it takes a few minutes more to build its tables."
    )

    def start(number: int, worker: str | None, histories: int = size) -> Future:
        arguments = case.path, case.id, shared, histories, (table.seed, number)
        return pool.submit("monte-carlo", batch_dose, *arguments, on=worker)

    with run.stage("tables"):
        pool.result(start(0, None, 1))  # so that one worker builds them, and the others read them
    with run.stage("monte_carlo"), closing(_sums(pool, start, first)) as sums:
        while not tally.batches or tally.uncertainty > table.uncertainty:
            tally = tally.plus(np.array(list(itertools.islice(sums, GROUPS))), SUMMED)
            run.offer(counted(tally).unfinished(), None)
            done = GROUPS * tally.batches
            run.progress.step("Batches", done, max(done, needed(tally)), uncertainty=tally.uncertainty)
    return counted(tally)


def _batch_size(usual: float, voxels: int) -> int:
    """A batch also takes time for each voxel. The job's uncertainty has no say, since a resumed run may lower it."""
    return min(MOST_HISTORIES, 1 << int(max(usual / USUAL_ROUNDS / ROUND, voxels / 4, 1024)).bit_length() - 1)


def _empty_tally(run: Run, maps: Sequence[FluenceMap]) -> Tally:
    """Each task adds up all the maps itself, so that not even rounding depends on the workers."""
    case, refinement, pool = run.study.case, run.study.refinement, run.pool
    with run.stage("forward"):
        nodes = refinement.points_mm if refinement else None
        futures = [pool.submit("forward", forward, case.path, case.id, [[own] for own in maps], True, nodes)]
        futures += [pool.submit("forward", corner_dose, case.path, case.id, maps, corner) for corner in CORNERS]
        own, *corners = pool.results(futures)
    energies, masses = np.sum(corners, axis=0)
    if not energies.any():
        raise InputError("The plan gives no dose: its beams miss the patient. Check isocentre_mm.")
    return Tally(case, refinement, own[0].clip(0), energies / masses, np.zeros((GROUPS, len(masses)), np.float32), 0)


def _sums(pool: Pool, start: Callable[[int, str], Future], first: int) -> Generator[Singles, None, None]:
    """The batches from `first` on, added up by the workers in threes. Each worker has one more than it can run."""
    running, waiting, adding, ready = dict[Future, str](), list[Future](), dict[Future, int](), dict[int, Singles]()
    started = due = first
    try:
        while True:
            workers, load = pool.workers(), Counter(running.values())
            free = [own.address for own in workers for _ in range(own.threads + 1 - load[own.address])]
            for worker in free[: max(0, due + AHEAD * sum(own.threads for own in workers) - started)]:
                waiting.append(future := start(started, worker))
                running[future], started = worker, started + 1
                if len(waiting) == SUMMED:
                    adding[summed(pool, waiting)], waiting = started - SUMMED, []
            for future in pool.first_done([*running, *adding]):
                if running.pop(future, None) is None:
                    ready[adding.pop(future)] = pool.result(future)
            while due in ready:
                yield ready.pop(due)
                due += SUMMED
    finally:
        pool.cancel([*adding, *running, *waiting])


def _machines(sources: Sequence[Source]) -> list[dict[str, Any]]:
    models = {own.machine.name: own.model for own in sources}
    return [{"name": name, "mean_mev": own.mean_mev, "misfit": own.misfit} for name, own in models.items()]


def _misfits(machines: Sequence[dict[str, Any]]) -> Iterator[str]:
    for own in machines:
        if own["misfit"] > MISFIT:
            yield (
                f"No source gives the doses of the machine {own['name']} in water: the nearest is up to "
                f"{own['misfit']:.1%} off. So much of a difference between the engines may be the source's."
            )
