"""A machine's first runs compile its kernels. A second process compiles those that are needed later, meanwhile."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from dask.system import CPU_COUNT

from bixel.schedulers.locks import holding
from bixel.solvers.compiled import cache_folder

_DONE = Path(cache_folder(), f"compiled-{Path(__file__).stat().st_mtime_ns}")


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """The helper ends with the run. What it has not reached by then is left to the next run's."""
    helper, quiet = None, subprocess.DEVNULL
    with suppress(OSError):  # the kernels cannot be kept
        if CPU_COUNT > 1 and not _DONE.exists():
            _DONE.parent.mkdir(parents=True, exist_ok=True)
            _DONE.with_suffix(".lock").touch()
            helper = subprocess.Popen([sys.executable, "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if helper:
            helper.terminate()
            helper.wait()


def _matrices() -> None:
    """The matrix is just large enough to be given a working set."""
    from bixel.datasets.store.blocks import from_columns
    from bixel.solvers.fluence.descent import descend
    from bixel.solvers.objective import Objective
    from bixel.solvers.state import Pace, Settings, State
    from bixel.solvers.terms import Penalty, VoxelTerm
    from bixel.workers.matrices.block_matrix import BlockMatrix

    matrix = BlockMatrix([from_columns(np.random.default_rng(0).random((20, 8000)))])
    objective = Objective((VoxelTerm(np.arange(50), Penalty(2.0, 1.0, 1.0), 50),))
    descend(matrix, objective, State(), Settings(max_iterations=12), Pace())


def _compile_all(folder: Path) -> None:
    """What a run needs last comes first."""
    import bixel
    from bixel.client import Client

    density = np.linspace(0.3, 1.2, 8**3).reshape(8, 8, 8)
    keys = {"spacing_mm": (5, 5, 5), "origin_mm": (0, 0, 0), "masks": {"Target": density > 1}, "targets": ["Target"]}
    case = bixel.Case.from_arrays(folder / "case.zarr", density=density, **keys)  # type: ignore[arg-type]
    bixel.evaluate(case, bixel.calculate(case, {"gantry": [0]}, [np.ones((4, 4))])).metric("Target", "D50%")
    _matrices()
    job = {"case": case, "beams": {"gantry": [0]}, "solver": {"max_iterations": 12}}
    own, prescribed = {"objective": [{"structure": "Target", "dose": 2, "under": 1}]}, {"prescription": {"Target": 2}}
    with Client() as client:
        for more in (prescribed, own, prescribed | {"method": "vmat", "beams": {}, "arc": [{"start": 0, "stop": 20}]}):
            client.submit(job | more).result()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that the scratch folder goes
    with holding(_DONE.with_suffix(".lock"), 0), tempfile.TemporaryDirectory() as scratch:
        os.environ["BIXEL_CACHE"] = scratch
        _compile_all(Path(scratch))
        _DONE.touch()
