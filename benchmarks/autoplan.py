"""Plans from a prescription and goals alone, beside OpenKBP's reference plans. Prints docs/prescription.md's tables.

python benchmarks/autoplan.py [pt_1] [pt_201] [head-phantom]
python benchmarks/autoplan.py --release [pt_1] [pt_201]     goals and time, beside the release's
"""

import sys
import tempfile
import warnings
from pathlib import Path

from common import DATA, print_hardware, print_table, whole_run

import bixel
from bixel.datasets.store.sources import open_case
from bixel.pipeline.report.reference import goals_of

PROTOCOL = {
    "SpinalCord": "D0.1cc <= 45 Gy",
    "Brainstem": "D0.1cc <= 50 Gy",
    "LeftParotid": "Dmean <= 26 Gy",
    "RightParotid": "Dmean <= 26 Gy",
    "Larynx": "Dmean <= 45 Gy",
    "Esophagus": "Dmean <= 45 Gy",
    "Mandible": "D0.1cc <= 73.5 Gy",
}


def job_for(name):
    """From a prescription and a protocol alone."""
    if name == "head-phantom":
        source, doses, protocol = DATA / "dicom" / "head-phantom.zip", {"CTV": 60}, {"BrainStem": "D0.1cc <= 54 Gy"}
    else:
        case = open_case(source := DATA / "openkbp" / name)
        doses = dict(case.defaults["prescription"])
        protocol = {organ: require for organ, require in PROTOCOL.items() if organ in case.structures}
    wanted = [(target, f"D95% >= {0.95 * dose:g} Gy") for target, dose in doses.items()]
    wanted += [(target, f"D99% >= {0.9 * dose:g} Gy") for target, dose in doses.items()]
    goals = [{"structure": structure, "require": require} for structure, require in (*wanted, *protocol.items())]
    return {"case": str(source), "prescription": doses, "goal": goals}


def compare(name):
    job = job_for(name)
    result, reference = bixel.run(job), Path(job["case"], "dose.csv")
    doses = [result.evaluation] + ([bixel.evaluate(result.case, reference)] if reference.exists() else [])
    rows = []
    for goal in goals_of(result):
        checked = [dose.goals([goal])[0] for dose in doses]
        rows.append(
            [
                goal.structure,
                goal.requirement.text,
                *(f"{c['value']:.1f}" + " (missed)" * (not c["met"]) for c in checked),
            ]
        )
    body = max(result.case.structures, key=lambda structure: len(result.case.structures[structure]))
    rows += [[body, metric, *(f"{dose.metric(body, metric):.1f}" for dose in doses)] for metric in ("D0.1cc", "Dmean")]
    print(f"{name}: round {result.summary['rounds']} is kept\n")
    print_table(["structure", "goal", "Bixel, Gy", "reference, Gy"][: 2 + len(doses)], rows)


def against_release(names):
    """Whole runs with compiled kernels. The release's plans are judged by its own verdict, and by today's."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for release in (True, False):
            whole_run(job_for(names[0]) | {"beams": {"full_kernels": True}}, scratch, release=release)
        for name in names:
            job = job_for(name)
            usual = bixel.Result.open(whole_run(job, scratch, release=True)[2])
            before = whole_run(job | {"beams": {"full_kernels": True}}, scratch, release=True)[0]
            now, _, folder = whole_run(job, scratch)
            with warnings.catch_warnings(action="ignore"):
                exported = bixel.export(usual, Path(scratch, name))[1]
            verdicts = usual.summary["goals"], bixel.evaluate(usual.case, exported).goals(goals_of(usual))
            counts = [
                f"{sum(g['met'] for g in goals)} of {len(goals)}"
                for goals in (*verdicts, bixel.Result.open(folder).summary["verdict"]["goals"])
            ]
            rows.append([name, *counts, f"{before:.1f}", f"{now:.1f}", f"{before / now:.2f}"])
    print_hardware()
    print_table(
        ["case", "release: claimed", "release: delivered", "now: delivered", "release, s", "now, s", "ratio"], rows
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--release"]:
        against_release(sys.argv[2:] or ["pt_1", "pt_201"])
    else:
        for name in sys.argv[1:] or ["pt_1", "pt_201", "head-phantom"]:
            compare(name)
