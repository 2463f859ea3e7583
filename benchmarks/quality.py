"""How good plans from a prescription are, beside those of commit 81e1824. Prints docs/benchmarks.md's tables.

python -m benchmarks.quality                       all techniques on 16 OpenKBP patients and phantoms; other sites
python -m benchmarks.quality arcs pt_202 prostate  some techniques, on some cases

The planner's constants were chosen on the patients in TUNED. Both commits' plans are measured by today's code.
"""

import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np

import bixel
from benchmarks.common import DATA, print_hardware, print_table, whole_run
from benchmarks.sites import SITES, goals
from bixel.datasets.phantoms.head_neck import PRESCRIBED

# After OpenKBP-Opt. Each target has D99% >= 95% too.
CRITERIA = {
    "Brainstem": "D0.1cc <= 50 Gy",
    "SpinalCord": "D0.1cc <= 45 Gy",
    "Mandible": "D0.1cc <= 73.5 Gy",
    "LeftParotid": "Dmean <= 26 Gy",
    "RightParotid": "Dmean <= 26 Gy",
    "Esophagus": "Dmean <= 45 Gy",
    "Larynx": "Dmean <= 45 Gy",
}
TUNED = ("pt_202", "pt_203", "pt_204", "pt_206", "pt_207", "pt_208", "pt_209", "pt_210")


PHANTOMS = {
    "head-neck": PRESCRIBED,
    "lung": {"case": "phantom:lung"},
    "c-shape": {
        "case": "phantom:c-shape",
        "prescription": {"Target": 50},
        "goal": goals(("Target", "D95% >= 50 Gy"), ("Target", "D10% <= 55 Gy"), ("Core", "D10% <= 25 Gy")),
    },
    "prostate": {
        "case": "phantom:prostate",
        "prescription": {"PTV": 78},
        "goal": goals(("PTV", "D98% >= 95%"), ("Rectum", "V50Gy <= 35%"), ("Bladder", "V65Gy <= 25%")),
    },
}
# Today's keys, and the release's. Its plans had ideal leaves unless the job named an MLC.
TECHNIQUES = {
    "release": {},
    "ideal": {"delivery": {"mlc": "ideal"}},
    "millennium": {},
    "arcs": {"method": "vmat"},
}
OWN = "its own"  # each of the other sites has one technique


def patient_job(folder):
    drawn = {path.stem for path in folder.glob("*.csv")}
    doses = {name: int(name[3:]) for name in ("PTV70", "PTV63", "PTV56") if name in drawn}
    wanted = [(name, "D99% >= 95%") for name in doses] + [pair for pair in CRITERIA.items() if pair[0] in drawn]
    return {"case": str(folder), "prescription": doses, "goal": goals(*wanted)}


def figures(result):
    """Criteria met and asked for, the hottest 0.1 cc and point in % of the top prescription, MU, and passes."""
    summary, names = result.summary, [name for name, voxels in result.case.structures.items() if len(voxels)]
    top, lines = max(summary["prescription"].values()), summary["verdict"]["goals"]
    spot = max(result.metric(name, "D0.1cc") for name in names if result.case.volume_cc(name) > 0.1)
    point = max(result.metric(name, "Dmax") for name in names)
    units = sum(summary["delivery"]["monitor_units"]) / summary["fractions"]
    met = sum(line["met"] for line in lines)
    return met, len(lines), 100 * spot / top, 100 * point / top, units, summary["solver"]["evaluations"]


def row(label, technique, found):
    met, asked, spot, point, units, passes, seconds = np.array(found).T
    counts = f"{met.sum():.0f} of {asked.sum():.0f}", f"{spot.max():.1f}", f"{point.max():.1f}"
    return label, technique, *counts, f"{units.mean():.0f}", f"{passes.mean():.0f}", f"{seconds.mean():.1f}"


def main(words):
    with tempfile.TemporaryDirectory() as scratch:
        with tarfile.open(DATA / "openkbp" / "cohort.tar.xz") as archive:
            archive.extractall(scratch, filter="data")
        patients = {folder.name: patient_job(folder) for folder in sorted(Path(scratch).glob("pt_*"))}
        jobs = patients | PHANTOMS | SITES
        names, techniques = ([key for key in known if key in words] or list(known) for known in (jobs, TECHNIQUES))
        found = {}
        for technique in techniques if set(names) - set(SITES) else ():
            keys, release = TECHNIQUES[technique], technique == "release"
            whole_run(PRESCRIBED | keys | {"grid_mm": 10}, scratch, release=release)  # compiles the kernels
            for name in (name for name in names if name not in SITES):
                seconds, _, folder = whole_run(jobs[name] | keys, scratch, release=release)
                found[name, technique] = (*figures(bixel.Result.open(folder)), seconds)
        for name in (name for name in names if name in SITES):
            seconds, _, folder = whole_run(SITES[name](Path(scratch)), scratch)
            found[name, OWN] = (*figures(bixel.Result.open(folder)), seconds)
    groups = {name: [name] for name in names}
    groups["patients tuned on"] = [name for name in names if name in TUNED]
    groups["other patients"] = [name for name in names if name in patients and name not in TUNED]
    groups["all patients"] = [name for name in names if name in patients]
    rows = [
        row(label, technique, [found[name, technique] for name in members])
        for label, members in groups.items()
        for technique in (*techniques, OWN)
        if members and (members[0], technique) in found
    ]
    print_hardware()
    print_table(["case", "plan", "criteria met", "0.1 cc, %", "point, %", "MU", "passes", "seconds"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
