"""Workers that fall silent without ending: suspended, or cut off from the network.

Dask waits five to ten minutes for them. Its limit cannot simply be lowered, as a worker is just as silent while a long
call holds the GIL. The nanny, a process beside the worker, tells the two apart.
"""

import asyncio
import pickle
import time
from typing import Any

import psutil

SILENT_S = 10.0  # with no heartbeat, before the nanny is asked; and as long again for its answer


def _worker_runs(dask_worker: Any) -> bool:
    """Called in the nanny."""
    return bool(psutil.Process(dask_worker.pid).status() != psutil.STATUS_STOPPED)


async def _is_lost(scheduler: Any, worker: Any) -> bool:
    question = scheduler.rpc(worker.nanny).run(
        function=pickle.dumps(_worker_runs), args=pickle.dumps(()), kwargs=pickle.dumps({})
    )
    try:
        lost = (await asyncio.wait_for(question, SILENT_S)).get("result") is False
    except OSError:  # which a timeout is too
        lost = True
    return lost and _is_silent(worker)


def _is_silent(worker: Any) -> bool:
    return bool(time.time() - worker.last_seen > SILENT_S)


async def drop_lost(scheduler: Any) -> set[str]:
    """Give the tasks of lost workers to others. Returns the names of the lost."""
    silent = [worker for worker in scheduler.workers.values() if worker.nanny and _is_silent(worker)]
    verdicts = await asyncio.gather(*(_is_lost(scheduler, worker) for worker in silent))
    lost = [worker for worker, verdict in zip(silent, verdicts, strict=True) if verdict]
    for worker in lost:
        await scheduler.remove_worker(worker.address, stimulus_id=f"silent-{time.time()}")
    return {worker.name for worker in lost}
