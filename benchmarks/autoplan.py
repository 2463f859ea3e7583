"""Plans from a prescription and goals alone, beside OpenKBP's reference plans. Prints docs/prescription.md's tables.

python benchmarks/autoplan.py [pt_1] [pt_201] [head-phantom]
"""

import sys

from common import DATA

import bixel
from bixel.datasets.importers.openkbp import read_openkbp_dose
from bixel.datasets.sources import open_case
from bixel.pipeline.aims.goals import bind_goal
from bixel.pipeline.evaluation.goals import value_of

PROTOCOL = {
    "SpinalCord": "D0.1cc <= 45 Gy",
    "Brainstem": "D0.1cc <= 50 Gy",
    "LeftParotid": "Dmean <= 26 Gy",
    "RightParotid": "Dmean <= 26 Gy",
    "Larynx": "Dmean <= 45 Gy",
    "Esophagus": "Dmean <= 45 Gy",
    "Mandible": "D0.1cc <= 73.5 Gy",
}


def compare(source, prescription, protocol, reference=None):
    wanted = [(name, f"D95% >= {0.95 * dose:g} Gy") for name, dose in prescription.items()]
    wanted += [(name, f"D99% >= {0.9 * dose:g} Gy") for name, dose in prescription.items()]
    wanted += protocol.items()
    goals = [{"structure": name, "require": require} for name, require in wanted]
    result = bixel.run({"method": "fmo", "case": str(source), "prescription": prescription, "goal": goals})
    case = result.case
    doses = [result.dose] + ([read_openkbp_dose(reference, case)] if reference else [])
    rows = [(name, require, True) for name, require in wanted]
    body = max(case.structures, key=lambda name: len(case.structures[name]))
    rows += [(body, "D0.1cc <= 0 Gy", False), (body, "Dmean <= 0 Gy", False)]
    print(f"\n{source.name}: round {result.summary['rounds']} is kept\n")
    print("| structure | measure | goal, Gy | Bixel, Gy |" + " reference, Gy |" * bool(reference))
    print("| --- " * (3 + len(doses)) + "|")
    for name, require, asked in rows:
        goal = bind_goal(case, name, require, None)
        values = [value_of(goal, dose.ravel()[case.structures[name]]) for dose in doses]
        cells = [f"{value:.1f}" + " (missed)" * (asked and not goal.requirement.met_by(value)) for value in values]
        measure, sign, bound, _ = require.split()
        limit = f"{'≥' if sign == '>=' else '≤'} {bound}" if asked else ""
        print("| " + " | ".join([name, measure, limit, *cells]) + " |", flush=True)


def main(names):
    for name in names:
        if name == "head-phantom":
            compare(DATA / "dicom" / "head-phantom.zip", {"CTV": 60}, {"BrainStem": "D0.1cc <= 54 Gy"})
        else:
            folder = DATA / "openkbp" / name
            case = open_case(folder)
            protocol = {organ: require for organ, require in PROTOCOL.items() if organ in case.structures}
            compare(folder, case.defaults["prescription"], protocol, folder / "dose.csv")


if __name__ == "__main__":
    main(sys.argv[1:] or ["pt_1", "pt_201", "head-phantom"])
