"""Bixel and pyRadPlan side by side on TG-119: the solve, the dose matrix, their agreement, and the whole run.

pyRadPlan runs in an environment of its own, which is made in .peer unless --peer-python names one.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

import bixel
from benchmarks.common import DATA, ROOT, bixel_command, prepare, print_hardware, print_table, timed
from bixel.datasets.anatomy.grid import Grid
from bixel.datasets.store.case import write_case
from bixel.datasets.store.sources import read_patient
from bixel.pipeline.evaluation.gamma import pass_rate
from bixel.schedulers.local import local_cluster
from bixel.workers.pool import Pool
from bixel.workers.tasks.beams import compute_beam

PEER = ["pyradplan==0.10.2", "ipyopt", "numba"]
BEAM_SETS = {
    "9 coplanar": (list(range(0, 360, 40)), [0] * 9),
    "7 non-coplanar": ([0, 50, 100, 150, 220, 280, 325], [0, 30, -20, -60, 45, 15, 90]),
}


def peer_environment():
    folder = ROOT / ".peer"
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *PEER], check=True)
        (folder / "ready").touch()
    return folder / "bin" / "python"


class PeerRun:
    def __init__(self, python, source, folder, gantry, couch):
        if not (folder / "peer.json").exists():
            angles = ["--gantry", *map(str, gantry), "--couch", *map(str, couch)]
            script = Path(__file__).with_name("peer.py")
            subprocess.run([python, script, source, folder, *angles], check=True, stdout=sys.stderr)
        self.facts = json.loads((folder / "peer.json").read_text())
        self.arrays = dict(np.load(folder / "arrays.npz"))
        self.matrices = [sparse.load_npz(folder / f"beam_{i}.npz") for i in range(len(self.facts["gantry"]))]
        self.structures = {k[5:]: np.unique(v).astype(np.int64) for k, v in self.arrays.items() if k[:5] == "rows_"}
        self.fluence = np.split(self.arrays["fluence"], np.cumsum([m.shape[1] for m in self.matrices])[:-1])

    def objective(self, fluence):
        """In float64 SciPy, so that neither program marks its own work."""
        dose = sum(matrix.astype(np.float64) @ x for matrix, x in zip(self.matrices, fluence, strict=True))
        total = 0.0
        for term in self.facts["terms"]:
            excess = dose[self.structures[term["structure"]]] - term["dose"]
            total += np.mean(np.where(excess > 0, term["over"], term["under"]) * excess**2)
        return total


def solve_seconds(peer, scratch):
    """Until our fluence is as good as the peer's, on its matrix. Reading the beams from the store is included."""
    case = bixel.Case.from_matrices(scratch / "matrices.zarr", peer.matrices, peer.structures, overwrite=True)
    goal = peer.objective(peer.fluence)
    os.sync()
    with bixel.Client() as client:
        job = {"case": case, "objective": peer.facts["terms"], "solver": {"stop_below": goal}}
        seconds, result = timed(lambda: client.submit(job).result())
    reached = peer.objective(result.fluence)
    if reached > goal * (1 + 1e-6) or abs(reached / result.objective - 1) > 1e-4:
        sys.exit(f"Bixel reports {result.objective}, SciPy finds {reached}, and the peer reached {goal}.")
    return seconds


def dose_seconds_and_gamma(peer, source, scratch):
    """Our matrices for the peer's machine file, grid, beamlets and cut-off, stored; and the dose of its fluence."""
    facts, arrays = peer.facts, peer.arrays
    grid = Grid.of(arrays["shape"], arrays["spacing_mm"], arrays["origin_mm"])
    patient = replace(read_patient(source), grid=grid, voxels=grid.size, structures=peer.structures)
    case = write_case(scratch / "dose.zarr", patient, overwrite=True)
    beams = {key: facts[key] for key in ("gantry", "couch", "machine", "beamlet_mm", "cutoff_mm")}
    job = bixel.Job(case=case, beams={**beams, "isocentre_mm": arrays["isocentre_mm"]}, objective=facts["terms"])
    specs = prepare(job).candidates
    with local_cluster() as cluster:
        pool = Pool(cluster.client)
        tasks = (
            pool.submit("dose", compute_beam, case.path, case.id, spec, (), arrays[f"beamlets_{i}"])
            for i, spec in enumerate(specs)
        )
        seconds, computed = timed(pool.results, tasks)
    ours = sum(case.matrix(beam) @ x for beam, x in zip(computed, peer.fluence, strict=True))
    theirs = sum(matrix @ x for matrix, x in zip(peer.matrices, peer.fluence, strict=True))
    return seconds, pass_rate(theirs.reshape(grid.shape), ours.reshape(grid.shape), grid.spacing_mm)


def whole_runs(source, scratch):
    """`bixel run` from file to report: with no compiled kernel, and then the median of three. Each imports anew."""
    job = scratch / "tg119.toml"
    job.write_text(bixel.Job(case=source, grid_mm=5, beams={"gantry": BEAM_SETS["9 coplanar"][0]}).to_toml())
    kernels = scratch / "kernels"

    def run(name):
        return bixel_command("run", job, "--overwrite", BIXEL_CACHE=scratch / name, NUMBA_CACHE_DIR=kernels)

    def compiled():
        return {(file, file.stat().st_mtime_ns) for file in kernels.rglob("*.nbc")}

    os.sync()  # or Bixel's own writes would wait for those of the peer's matrices
    first, before = run("first"), compiled()
    return first, sorted(run(f"again-{n}") for n in range(3))[1], len(before), len(compiled() - before)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=Path, default=DATA / "matrad" / "TG119.mat")
    parser.add_argument("--peer-python", type=Path)
    parser.add_argument(
        "--keep", type=Path, help="keep the peer's runs here, and reuse them (not for ratios to publish)"
    )
    options = parser.parse_args()
    python, source = options.peer_python or peer_environment(), options.source.resolve()
    bixel.run({"case": "phantom:c-shape", "solver": {"max_iterations": 60}})  # compiles, as the peer's warm-up does
    print_hardware()
    rows, whole = [], None
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        for name, (gantry, couch) in BEAM_SETS.items():
            kept = (options.keep or scratch) / name.split()[1].replace("-", "")
            peer = PeerRun(python, source, kept, gantry, couch)
            theirs, whole = peer.facts["seconds"], whole or peer.facts
            solve = solve_seconds(peer, scratch)
            dose, gamma = dose_seconds_and_gamma(peer, source, scratch)
            rows += [
                comparison(f"{name}: solve to {peer.facts['objective']:.1f}", theirs["solve"], solve),
                comparison(f"{name}: dose matrix (gamma {gamma:.1%})", theirs["dose"], dose),
            ]
        (first, _), (second, memory), compiled, recompiled = whole_runs(source, scratch)
    script = whole["seconds"]["total"] + whole["seconds_apart"]["import"]
    rows.append(comparison("9 coplanar: whole run, imports included", script, second))
    print_table(["TG-119, 5 mm", "pyRadPlan", "Bixel", "ratio"], rows)
    print(f"Peak memory: pyRadPlan {whole['peak_rss_mb']:.0f} MB, Bixel {memory:.0f} MB.")
    print(
        f"The first run compiles {compiled} kernels and takes {first - second:.1f} s longer; the second, {recompiled}."
    )


def comparison(name, theirs, ours):
    return [name, f"{theirs:.1f} s", f"{ours:.2f} s", f"{theirs / ours:.0f}×"]


if __name__ == "__main__":
    main()
