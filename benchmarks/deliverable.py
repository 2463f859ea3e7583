"""Arcs and few segments beside nine ideal beams, each judged by recalculating its exported RT Plan.

python -m benchmarks.deliverable [pt_1] [pt_201]     head and neck
python -m benchmarks.deliverable marrow [NAME ...]   prints docs/tmi.md's
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import bixel
from benchmarks.common import DATA, ROOT, prepare, print_hardware, print_table, whole_run
from benchmarks.quality import patient_job
from bixel.pipeline.job.method import demos

sys.path.append(str(ROOT / "tests" / "support"))
from linac import delivery_of

MLC = "millennium-120"
SEGMENTS = {"mlc": MLC, "segments": 80, "min_mu": 4}
TECHNIQUES = {
    "nine ideal beams": {"delivery": {"mlc": "ideal"}},
    "nine sliding windows": {},
    "two arcs": {"method": "vmat"},
    "80 segments": {"delivery": SEGMENTS},
    "80 segments, max_seconds = 180": {"delivery": SEGMENTS | {"max_seconds": 180}},
}


def recalculated(job, folder):
    """The result of the exported plan, and its delivery where it has a real MLC."""
    with warnings.catch_warnings(action="ignore"):
        bixel.export(folder, folder.parent / "dicom")
    plan = folder.parent / "dicom" / "rtplan.dcm"
    aims = {key: job[key] for key in ("case", "prescription", "goal") if key in job}
    seen = delivery_of(plan, MLC) if job.get("delivery") != {"mlc": "ideal"} else None
    assert not (seen and seen.faults), seen.faults
    return bixel.run(aims | {"method": "recalculate", "plan": plan}), seen


def head_and_neck(names, scratch):
    rows = []
    for name in names:
        for technique, keys in TECHNIQUES.items():
            seconds, memory, folder = whole_run(job := patient_job(DATA / "openkbp" / name) | keys, scratch)
            result, seen = recalculated(job, folder)
            goals = result.summary["verdict"]["goals"]
            met = f"{sum(goal['met'] for goal in goals)} of {len(goals)}"
            linac = [f"{seen.units.sum():.0f}", f"{seen.seconds:.0f}"] if seen else ["", ""]
            rows.append([name, technique, met, *linac, f"{seconds:.0f}", f"{memory / 1e3:.1f}"])
    print_table(["case", "technique", "goals met", "MU", "delivery, s", "planning, s", "GB"], rows)


def marrow(names, scratch):
    base = {"case": "phantom:marrow", "delivery": {"mlc": "ideal"}}
    beams = prepare(bixel.Job.load(base)).candidates
    drawn = [beams[n] for n in np.random.default_rng(0).choice(len(beams), 30, replace=False)]
    jobs = {
        "random": base | {"beams": {key: [getattr(beam, key) for beam in drawn] for key in ("gantry", "couch_z")}},
        "add-drop": base | {"method": "add-drop", "search": {"count": 30, "time_limit": 60}},
        "all": base,
        "arcs": demos()["tmi-arcs"][1],
    }
    rows = []
    for name in names or jobs:
        seconds, memory, folder = whole_run(jobs[name], scratch)
        result, seen = recalculated(jobs[name], folder) if name == "arcs" else (bixel.Result.open(folder), None)
        doses = [result.metric("PTV", "D90%")]
        for organs in (("Lung_L", "Lung_R"), ("Liver",), ("Kidney_L", "Kidney_R"), ("Heart",), ("Body",)):
            doses.append(max(result.metric(organ, "Dmean") for organ in organs))
        facts = result.summary["delivery"]
        units = f"{sum(facts['monitor_units']) / facts['fractions']:,.0f}" + (
            f" in {seen.seconds / 60:.1f} min" if seen else ""
        )
        hot = f"{result.metric('Body', 'V16.8Gy'):.2f}%"
        rows.append(
            [name, *(f"{dose:.2f}" for dose in doses), hot, units, f"{seconds / 60:.1f} min, {memory / 1e3:.1f} GB"]
        )
    print_table(
        ["plan", "PTV D90%", "lung", "liver", "kidney", "heart", "body", "V16.8Gy", "MU a fraction", "planning"], rows
    )


if __name__ == "__main__":
    print_hardware()
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1:2] == ["marrow"]:
            marrow(sys.argv[2:], Path(scratch))
        else:
            head_and_neck(sys.argv[1:] or ["pt_1", "pt_201"], Path(scratch))
