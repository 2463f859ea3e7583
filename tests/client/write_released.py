"""Writes released-bd235c7.zip. It runs only on that commit: `python write_released.py ZIP`, with /example free.

The archive holds two case stores; for each method a finished run, and one that was stopped with a checkpoint; a run
that was resumed; and a run as `bixel submit` leaves it in the queue.
"""

import json
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np

import bixel
from bixel.pipeline import submission
from bixel.pipeline.run import Run

ROOT = Path("/example")
BEAMS = {"gantry": [0, 120, 240], "beamlet_mm": 30}
LINEAR = [{"structure": "Target", "dose": 60, "under": 3, "over": 3, "power": 1}]
SHIFT = {"scenarios": [{"shift_mm": [4, 0, 0], "probability": 0.3}], "courses": 3}
JOBS = {
    "fmo": {"beams": BEAMS, "prescription": {"Target": 60}, "solver": {"rounds": 2}},
    "add-drop": {"beams": BEAMS | {"gantry": [0, 90, 180, 270]}, "search": {"count": 2}},
    "angles": {"beams": {"beamlet_mm": 30}, "search": {"count": 2, "max_evaluations": 12}},
    "conformal": {"prescription": {"Target": 60}, "search": {"count": 2, "step": 30}},
    "robust": {"beams": BEAMS, "objective": LINEAR, "limit": [{"structure": "Target", "min": 40}], "robust": SHIFT},
    "repair": {"beams": BEAMS, "limit": [{"structure": "Target", "min": 60}, {"structure": "Body", "max": 55}]},
}


def stopped(job):
    """As after `bixel cancel`, at the first plan that can be resumed."""
    offer = Run.offer

    def stopping(run, plan, dose):
        offer(run, plan, dose)
        if plan.memo or job["method"] != "conformal":
            run.pool.stop.set()

    pausing = mock.patch("bixel.workers.placement._pace", lambda _, halt: bixel.solvers.state.Pace(0, halt))
    with mock.patch.object(Run, "offer", stopping), pausing:
        assert bixel.run(job).summary["status"] == "cancelled", job


ROOT.mkdir()
matrices = list(np.random.default_rng(0).random((2, 40, 5), dtype=np.float32))
imported = bixel.Case.from_matrices(ROOT / "imported.zarr", matrices, {"PTV": range(20)}, ["PTV"])
computed = bixel.import_case("phantom:cylinder", ROOT / "computed.zarr", grid_mm=16)
expected = {"imported_matrix": imported.matrix(1).toarray(), "target": computed.structures["Target"]}
jobs = {}
for method, keys in JOBS.items():
    jobs[method] = job = {"method": method, "case": str(computed.path), **keys}
    result = bixel.run(job | {"output": ROOT / method})
    expected |= {f"{method}_dose": result.dose, f"{method}_fluence": np.concatenate(result.fluence)}
    stopped(job | {"output": ROOT / f"{method}-stopped"})
stopped(jobs["fmo"] | {"output": ROOT / "resumed"})
result = bixel.run(jobs["fmo"] | {"output": ROOT / "resumed"}, resume=True)
expected |= {"resumed_dose": result.dose, "resumed_fluence": np.concatenate(result.fluence)}
expected["computed_column_sums"] = computed.matrix(1).sum(axis=0)
expected["objective"] = bixel.run({"case": computed, "beams": BEAMS}).objective

queue = mock.Mock(**{"submit_script.return_value": "4242"})
with mock.patch.object(submission, "queue", queue), mock.patch.object(sys, "executable", "/example/python"):
    cluster = {"kind": "slurm", "cores": 1, "memory": "1GB", "driver_memory": "1GB", "dashboard": False}
    with mock.patch.object(Path, "cwd", lambda: ROOT), mock.patch.dict("os.environ", BIXEL_CACHE="/example/cache"):
        bixel.submit(jobs["fmo"] | {"output": ROOT / "queued", "cluster": cluster})

np.savez_compressed(ROOT / "expected.npz", **expected)
(ROOT / "jobs.json").write_text(json.dumps(jobs))
for path in [*ROOT.glob("*/report.html"), *ROOT.glob("*/driver.json")]:  # large; and a host's name
    path.unlink()
shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", ROOT)
shutil.rmtree(ROOT)
