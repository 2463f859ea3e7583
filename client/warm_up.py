"""A machine's first run compiles its kernels. A second process compiles those that are needed later, meanwhile."""

import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from dask.system import CPU_COUNT

from bixel.solvers.compiled import cache_folder


@contextmanager
def compiling_ahead() -> Iterator[None]:
    helper, mark = None, Path(cache_folder(), f"begun-{Path(__file__).stat().st_mtime_ns}")
    with suppress(OSError):  # it has been done, or the kernels cannot be kept
        if CPU_COUNT > 1:
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch(exist_ok=False)
            quiet = subprocess.DEVNULL
            helper = subprocess.Popen([sys.executable, "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if helper:
            helper.terminate()
            helper.wait()


def _solver() -> None:
    from bixel.datasets.store.blocks import LANES, from_columns
    from bixel.solvers.fluence import lbfgs
    from bixel.solvers.objective import Objective
    from bixel.solvers.terms import Penalty, VoxelTerm
    from bixel.workers.matrices.block_matrix import BlockMatrix

    matrix, x = BlockMatrix([from_columns(np.ones((1, LANES)))]), np.ones(1)
    objective = Objective((VoxelTerm(np.arange(LANES), Penalty(2.0, 1.0, 1.0), LANES),))
    start = lbfgs.Point(x, *matrix.evaluate(objective, x))
    lbfgs.step(lambda x: matrix.evaluate(objective, x), start, x, lbfgs.Memory(1, 2))


def _verdict(folder: Path) -> None:
    from bixel.datasets.store.case import Case
    from bixel.pipeline.calculate import calculate
    from bixel.pipeline.evaluate import evaluate
    from bixel.solvers.leaves.sequencing import sequence

    density = np.linspace(0.3, 1.2, 8**3).reshape(8, 8, 8)
    keys = {"spacing_mm": (5, 5, 5), "origin_mm": (0, 0, 0), "masks": {"Target": density > 1}, "targets": ["Target"]}
    case = Case.from_arrays(folder / "case.zarr", density=density, **keys)  # type: ignore[arg-type]
    dose = calculate(case, {"gantry": [0]}, [np.ones((4, 4))])
    sequence(np.ones((2, 2), dtype=np.int64))
    evaluate(case, dose).metric("Target", "D50%")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that the scratch folder goes
    _solver()
    with tempfile.TemporaryDirectory() as scratch:
        _verdict(Path(scratch))
