"""`[monte_carlo]`: its source against EGSnrc and the pencil beam, Bixel's own engine against it, and its speed."""

import sys
import tarfile
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
from dask.system import CPU_COUNT

import bixel
from benchmarks.common import DATA, print_hardware, print_table
from benchmarks.monte_carlo import ALIGNED, CASES, SLABS, slab, table
from benchmarks.quality import PHANTOMS, patient_job
from bixel.datasets.anatomy.grid import average_onto
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.linac.machines import load_machine
from bixel.datasets.store.sources import open_case
from bixel.workers.monte_carlo.source import sources_of
from bixel.workers.tasks.forward import forward
from bixel.workers.tasks.histories import batch_dose

BATCH = 500_000


def slab_case(folder, name):
    image = slab(name, ALIGNED)
    place = {"spacing_mm": image.grid.spacing_mm, "origin_mm": image.grid.origin_mm, "grid_mm": 2.5}
    path, masks = Path(folder, f"{name}.zarr"), {"Tank": image.density > 0}
    return (
        bixel.Case.open(path)
        if path.exists()
        else bixel.Case.from_arrays(path, density=image.density, masks=masks, **place)
    )


def both_doses(case, side, histories, machine="6MV"):
    """Of a square field: Monte Carlo's as it is scored, and the own engine's."""
    edges = np.array([-side / 2, side / 2])
    field = FluenceMap(0, 0, 0, (0, 100, 0), machine, load_machine(machine).key, np.ones((1, 1)), edges, edges)
    sources, count = sources_of([field], case.position), round(histories / BATCH)
    with ThreadPoolExecutor(CPU_COUNT) as threads:
        total = sum(threads.map(lambda n: batch_dose(case.path, case.id, sources, BATCH, [n]), range(count)))
    return case.spread(total / count), case.spread(forward(case.path, case.id, [[field]], True, None)[0])


@cache
def scored(folder, name, side, histories):
    return both_doses(slab_case(folder, name), side, histories)[0]


def on_axis(dose, width_mm):
    middle = slice(60 - round(width_mm / 5), 60 + round(width_mm / 5))
    return dose[middle, :, middle].mean(axis=(0, 2))


def slab_errors(folder, data, name, side, histories):
    """In the slab and in the 20 mm behind it: EGSnrc's ratio to water, and the error in it."""
    column, width = ("dose", 5) if side == 20 else ("dose_wide", 10)
    theirs = [table(data, which, side, "depth") for which in (name, "water")]
    ours = [on_axis(scored(folder, which, side, histories), width) for which in (name, "water")]
    depth, (start, stop, _) = theirs[0]["depth_mm"], SLABS[name]
    for part in ((depth > start) & (depth < stop), (depth > stop) & (depth < stop + 20)):
        ratio = theirs[0][column][part].mean() / theirs[1][column][part].mean()
        yield ratio, ours[0][part].mean() / ours[1][part].mean() / ratio - 1


def water_errors(folder, side, histories, machine="6MV"):
    """Over the middle half of the field, in steps of 20 mm from 30 to 270 mm deep."""
    doses = both_doses(slab_case(folder, "water"), side, histories, machine)
    ours, pencil = (on_axis(dose, side / 2)[12:108].reshape(-1, 8).mean(axis=1) for dose in doses)
    return ours / pencil - 1


def slabs(scratch):
    rows = []
    for name, side in CASES:
        errors = slab_errors(scratch, DATA / "monte-carlo", name, side, max(16e6, 3e5 * side))
        for where, (ratio, error) in zip(("in", "behind"), errors, strict=True):
            rows.append([f"{where} the {name}", side, f"{ratio:.3f}", f"{error:+.1%}"])
    print_table(["on the axis", "field, mm", "EGSnrc ÷ water", "error"], rows)


def water(scratch):
    rows = []
    for machine in ("6MV", "6MV-FFF", "15MV"):
        errors = [water_errors(scratch, side, 6e6, machine) for side in (40, 100, 200)]
        rows.append([machine, *(f"{own.min():+.1%} to {own.max():+.1%}" for own in errors)])
    print_table(["Monte Carlo less the pencil beam", "40 mm", "100 mm", "200 mm"], rows)


def changed(case, path, density, more):
    """A store of the case with other densities, and more structures."""
    masks = {name: np.zeros(case.shape, dtype=bool) for name in (*case.structures, *more)}
    for name, own in (case.structures | more).items():
        masks[name].ravel()[own] = True
    place = {
        "spacing_mm": case.grid.spacing_mm,
        "origin_mm": case.grid.origin_mm,
        "grid_mm": case.grid.spacing_mm[::-1],
    }
    return bixel.Case.from_arrays(path, density=density, masks=masks, targets=case.targets, **place).path


def density_of(case):
    return average_onto(case.image.density, case.image.grid, case.grid)


def with_air(scratch):
    """The patient with the most air in its target."""
    with tarfile.open(DATA / "openkbp" / "cohort.tar.xz") as archive:
        archive.extractall(scratch, filter="data")
    return patient_job(Path(scratch, "pt_210"))


def with_steel_hip(scratch):
    """A ball of 36 mm in the prostate phantom's left hip. The beam at 90° passes through it."""
    case = open_case("phantom:prostate")
    points = case.grid.points_mm(np.arange(case.voxels))
    steel, behind = (np.linalg.norm(points - (x, 0, 0), axis=1) < radius for x, radius in ((88, 18), (54, 12)))
    density = np.where(steel.reshape(case.shape), 6.8, density_of(case))
    store = changed(case, Path(scratch, "hip.zarr"), density, {"Steel": steel, "Behind it": behind})
    return PHANTOMS["prostate"] | {"case": store, "beams": case.defaults["beams"]}


def second_opinion_on(job, scratch):
    plan = bixel.run(job | {"output": tempfile.mkdtemp(dir=scratch)})
    return {"method": "recalculate", "case": job["case"], "plan": plan.folder, "monte_carlo": {}}


def compared(name, job, scratch, uncertainty=0.02):
    result = bixel.run(second_opinion_on(job, scratch) | {"monte_carlo": {"uncertainty": uncertainty}})
    told = result.summary["monte_carlo"]
    rows = [(own["structure"], own["monte_carlo_gy"], own["own_gy"]) for own in told["means"]]
    print(
        f"{name}: {told['histories'] / 1e6:.0f} million histories in {result.summary['seconds']:.0f} s.", told["gamma"]
    )
    print(
        "Hottest voxel, raw, filtered and own:",
        *(f"{d.max():.1f}" for d in (result.raw_dose, result.dose, result.own_engine.values)),
    )
    print_table(
        ["mean dose", "Monte Carlo, Gy", "own engine's error"],
        [(n, f"{gy:.2f}", f"{own / gy - 1:+.1%}") for n, gy, own in rows],
    )


def patients(scratch):
    compared("lung", PHANTOMS["lung"], scratch)
    compared("steel hip", with_steel_hip(scratch), scratch)
    compared("pt_210", with_air(scratch), scratch)
    compared(
        "breast", {"case": bixel.import_case("phantom:breast", Path(scratch, "b.zarr"), grid_mm=4).path}, scratch, 0.03
    )


def workers(scratch):
    rows, doses, job = [], [], second_opinion_on(PHANTOMS["lung"], scratch) | {"monte_carlo": {"uncertainty": 0.03}}
    for count, cores, processes in ((1, 1, True), (2, 1, True), (1, 2, False)):
        cluster = {"workers": count, "cores": cores, "processes": processes}
        result = bixel.run(job | {"cluster": cluster})
        rate = result.summary["monte_carlo"]["histories"] / result.summary["stages"]["monte_carlo"]
        rows.append([count, cores, f"{rate:,.0f}", f"{result.summary['seconds']:.1f}"])
        doses.append(result.dose)
    print_table(["workers", "threads each", "histories a second", "whole run, s"], rows)
    print("The doses differ by", np.ptp(doses, axis=0).max(), "Gy.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_hardware()
    for part in sys.argv[1:] or ("slabs", "water", "patients", "workers"):
        with tempfile.TemporaryDirectory() as folder:
            globals()[part](folder)
