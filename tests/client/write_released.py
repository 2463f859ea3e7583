"""Writes released-81e1824.zip. It runs only on that commit: `python write_released.py ZIP`.

The archive holds two case stores; for each method a finished run and, if it optimises, one that was stopped with a
checkpoint; a run that was resumed; and a cohort, finished and stopped. Its paths begin with /example. This file's
history has the program that wrote released-bd235c7.zip.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import bixel
from bixel.pipeline.work.run import Run
from bixel.solvers.state import Pace

ROOT = Path(tempfile.mkdtemp()).resolve()
BEAMS = {"gantry": [0, 120, 240], "beamlet_mm": 30}
LINEAR = [{"structure": "Target", "dose": 60, "under": 3, "over": 3, "power": 1}]
SHIFT = {"scenarios": [{"shift_mm": [4, 0, 0], "probability": 0.3}], "courses": 3}
JOBS = {
    "fmo": {"beams": BEAMS, "prescription": {"Target": 60}, "solver": {"rounds": 2}},
    "add-drop": {"beams": BEAMS | {"gantry": [0, 90, 180, 270]}, "search": {"count": 2}},
    "angles": {"beams": {"beamlet_mm": 30}, "search": {"count": 2, "max_evaluations": 12}},
    "conformal": {"prescription": {"Target": 60}, "search": {"count": 2, "step": 30}},
    "robust": {"beams": BEAMS, "objective": LINEAR, "limit": [{"structure": "Target", "min": 40}], "robust": SHIFT},
    "repair": {"beams": BEAMS, "limit": [{"structure": "Target", "min": 60}, {"structure": "Organ", "max": 1}]},
    "vmat": {"prescription": {"Target": 60}, "arc": [{"start": 300, "stop": 60}], "solver": {"rounds": 1}},
    "recalculate": {"prescription": {"Target": 60}, "plan": str(ROOT / "fmo")},
}
COHORT = {
    "cases": [str(ROOT / "imported.zarr"), str(ROOT / "second.zarr")],
    "objective": [{"structure": "PTV", "dose": 50, "under": 10, "over": 5}],
    "goals": str(ROOT / "goals.csv"),
    "sweep": {"objective.1.dose": [50, 60]},
}


def stopped(job):
    """As after `bixel cancel`, at the first plan that can be resumed."""
    offer = Run.offer

    def stopping(run, plan, dose):
        offer(run, plan, dose)
        if plan.memo or job.get("method") != "conformal":
            run.pool.stop.set()

    pausing = mock.patch("bixel.workers.graph.placement.pace_of", lambda _, halt: Pace(0, halt))
    with mock.patch.object(Run, "offer", stopping), pausing:
        summary = bixel.run(job).summary
    assert summary["status"] == "cancelled" or summary["cohort"]["cancelled"], job


first, second = np.random.default_rng(0).random((2, 2, 40, 5), dtype=np.float32)
imported = bixel.Case.from_matrices(ROOT / "imported.zarr", list(first), {"PTV": range(20)}, ["PTV"])
bixel.Case.from_matrices(ROOT / "second.zarr", list(second), {"PTV": range(20)}, ["PTV"])
computed = bixel.import_case("phantom:cylinder", ROOT / "computed.zarr", grid_mm=16)
expected = {"imported_matrix": imported.matrix(1).toarray(), "target": computed.structures["Target"]}
jobs = {"cohort": COHORT}
for method, keys in JOBS.items():
    jobs[method] = job = {"method": method, "case": str(computed.path), **keys}
    result = bixel.run(job | {"output": ROOT / method})
    expected |= {f"{method}_dose": result.dose, f"{method}_fluence": np.concatenate(result.fluence)}
    if method != "recalculate":
        stopped(job | {"output": ROOT / f"{method}-stopped"})
stopped(jobs["fmo"] | {"output": ROOT / "resumed"})
result = bixel.run(jobs["fmo"] | {"output": ROOT / "resumed"}, resume=True)
expected |= {"resumed_dose": result.dose, "resumed_fluence": np.concatenate(result.fluence)}
expected["computed_column_sums"] = computed.matrix(1).sum(axis=0)
expected["objective"] = bixel.run({"case": computed, "beams": BEAMS | {"full_kernels": False}}).objective

(ROOT / "goals.csv").write_text("Structure,Goal\nPTV,Dmean >= 52 Gy\n")
expected["cohort_doses"] = [result.dose for result in bixel.run(COHORT | {"output": ROOT / "cohort"}).results()]
stopped(COHORT | {"output": ROOT / "cohort-stopped"})

np.savez_compressed(ROOT / "expected.npz", **expected)
(ROOT / "jobs.json").write_text(json.dumps(jobs))
for path in [*ROOT.rglob("report.html"), *ROOT.rglob("driver.json")]:  # large; and a host's name
    path.unlink()
for path in ROOT.rglob("*"):
    if path.suffix in (".json", ".toml", ".log"):
        path.write_text(path.read_text().replace(str(ROOT), "/example"))
shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", ROOT)
shutil.rmtree(ROOT)
