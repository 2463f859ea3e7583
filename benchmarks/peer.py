"""Plan a matRad case with pyRadPlan, time it, and write out its problem so that Bixel can be given the same one.

This runs in pyRadPlan's own environment and imports nothing of Bixel:

    python -m benchmarks.peer TG119.mat OUT --gantry 0 40 80 --couch 0 0 30

    OUT/beam_N.npz   a SciPy CSC matrix a beam, voxels × beamlets; rows run in C order over the dose grid (z, y, x)
    OUT/arrays.npz   shape, spacing_mm, origin_mm: the dose grid as (z, y, x); the origin is the first voxel's centre
                     isocentre_mm: (x, y, z)
                     beamlets_N: the (u, v) centres of beam N's columns, in the isocentre plane
                     rows_NAME: a structure's rows as the optimiser takes them, after priorities and resampling
                     density: the relative density on the dose grid, as the peer's ray tracer takes it
                     fluence: all beams' weights, end to end
    OUT/peer.json    timings, memory, the result, the objective's terms and the dose engine's settings

The seconds leave out this export. Imports and Numba's compilation are timed, but stay out of the total.
"""

import argparse
import json
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

BEAMLET_MM = 5.0
WARM_UP_MM = 25.0  # so coarse that the warm-up is little else than compilation
SIDES = {"Squared Deviation": (1, 1), "Squared Underdosing": (1, 0), "Squared Overdosing": (0, 1)}


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] = time.perf_counter() - start


def make_plan(gantry: list[float], couch: list[float], grid_mm: float, beamlet_mm: float) -> Any:
    from pyRadPlan import PhotonPlan

    plan = PhotonPlan(machine="Generic", num_of_fractions=1)  # its objectives are per fraction
    plan.prop_stf = {"gantry_angles": gantry, "couch_angles": couch, "bixel_width": beamlet_mm}
    plan.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", grid_mm)}}
    plan.prop_opt = {"solver": "scipy"}
    return plan


def warm_up(peer: Any, case: Path) -> None:
    ct, cst = peer.load_patient(case)
    plan = make_plan([0.0], [0.0], WARM_UP_MM, WARM_UP_MM)
    peer.calc_dose_influence(ct, cst, peer.generate_stf(ct, cst, plan), plan)


def peak_rss_mb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def problem_of(ct: Any, cst: Any, dij: Any) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Each structure's rows and the objective's terms, by the steps that the peer's planning problem takes."""
    from pyRadPlan.optimization.objectives import get_objective

    rows, terms = {}, []
    for voi in cst.apply_overlap_priorities().resample_on_new_ct(ct.resample_to_grid(dij.dose_grid)).vois:
        rows[voi.name] = np.sort(voi.indices_numpy)
        for objective in map(get_objective, voi.objectives):
            if objective.name not in SIDES:
                sys.exit(f"{voi.name} has a {objective.name} objective; only squared penalties can be compared.")
            under, over = (side * float(objective.priority) for side in SIDES[objective.name])
            terms.append({"structure": voi.name, "dose": float(objective.parameters[0]), "under": under, "over": over})
    return rows, terms


def traced_density(ct: Any, cst: Any, dij: Any) -> Any:
    import SimpleITK as sitk
    from pyRadPlan.core.resample import resample_image
    from pyRadPlan.ct import default_hlut

    image = ct.compute_wet(default_hlut())
    inside = np.any([sitk.GetArrayViewFromImage(voi.mask) for voi in cst.vois], axis=0)
    masked = sitk.GetImageFromArray(sitk.GetArrayFromImage(image) * inside)
    masked.CopyInformation(image)
    resampled = resample_image(input_image=masked, interpolator=sitk.sitkLinear, target_grid=dij.dose_grid)
    return sitk.GetArrayFromImage(resampled).astype(np.float32)


def write_beams(folder: Path, stf: Any, dij: Any) -> dict[str, Any]:
    """Write the matrices, and return each beam's beamlet centres."""
    matrix = sparse.csc_array(dij.physical_dose.flat[0])
    centres, start = {}, 0
    for number, beam in enumerate(stf.beams):
        # The peer's beam's-eye view has x along IEC X, z along IEC Y, and y down the beam.
        uv = np.array([np.asarray(ray.ray_pos_bev)[[0, 2]] for ray in beam.rays], dtype=float)
        sparse.save_npz(folder / f"beam_{number}.npz", matrix[:, start : start + len(uv)], compressed=False)
        centres[f"beamlets_{number}"] = uv
        start += len(uv)
    return centres


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", type=Path, help="a matRad patient file, such as TG119.mat")
    parser.add_argument("output", type=Path, help="the folder to write")
    parser.add_argument("--gantry", type=float, nargs="+", default=[40.0 * step for step in range(9)])
    parser.add_argument("--couch", type=float, nargs="+", default=[0.0], help="one angle, or one a beam")
    parser.add_argument("--grid-mm", type=float, default=5.0)
    parser.add_argument("--no-solve", action="store_true", help="stop after the dose influence matrix")
    arguments = parser.parse_args()
    if len(arguments.couch) == 1:
        arguments.couch *= len(arguments.gantry)
    if len(arguments.couch) != len(arguments.gantry):
        parser.error("give one couch angle, or as many as gantry angles")
    if not arguments.case.is_file():
        parser.error(f"{arguments.case} is not a file")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    arguments.output.mkdir(parents=True, exist_ok=True)
    apart: dict[str, float] = {}
    seconds: dict[str, float] = {}
    outcome: dict[str, Any] = {}
    arrays: dict[str, Any] = {}

    with timed(apart, "import"):
        import pyRadPlan as peer
        from pyRadPlan.dose.engines import PhotonPencilBeamSVDEngine
    with timed(apart, "warm_up"):
        warm_up(peer, arguments.case)

    cpu_start = time.process_time()
    with timed(seconds, "load"):
        ct, cst = peer.load_patient(arguments.case)
    with timed(seconds, "stf"):
        plan = make_plan(arguments.gantry, arguments.couch, arguments.grid_mm, BEAMLET_MM)
        stf = peer.generate_stf(ct, cst, plan)
    with timed(seconds, "dose"):
        dij = peer.calc_dose_influence(ct, cst, stf, plan)
    if not arguments.no_solve:
        with timed(seconds, "solve"):
            arrays["fluence"] = peer.fluence_optimization(ct, cst, stf, dij, plan, opt_info=outcome).fluence
        # That call ends by resampling its doses to the CT, which is no part of the solve.
        with timed(seconds, "result"):
            dij.compute_result_ct_grid(arrays["fluence"])
        seconds["solve"] -= seconds["result"]
    cpu_seconds, memory = time.process_time() - cpu_start, peak_rss_mb()

    rows, terms = problem_of(ct, cst, dij)
    grid = dij.dose_grid
    np.savez(
        arguments.output / "arrays.npz",
        shape=grid.dimensions[::-1],
        spacing_mm=grid.resolution_vector[::-1],
        origin_mm=grid.origin[::-1],
        isocentre_mm=np.ravel(stf.beams[0].iso_center),
        density=traced_density(ct, cst, dij),
        **arrays,
        **write_beams(arguments.output, stf, dij),
        **{f"rows_{name}": indices for name, indices in rows.items()},
    )
    result = outcome.get("result_info")
    summary = {
        "version": metadata.version("pyRadPlan"),
        "gantry": arguments.gantry,
        "couch": arguments.couch,
        "grid_mm": arguments.grid_mm,
        "beamlet_mm": BEAMLET_MM,
        "beamlets": int(dij.total_num_of_bixels),
        "entries": int(dij.physical_dose.flat[0].nnz),
        "seconds": seconds | {"total": sum(seconds.values())},
        "seconds_apart": apart,
        "cpu_seconds": cpu_seconds,
        "peak_rss_mb": memory,
        "objective": result and float(result["fun"]),
        "iterations": result and int(result["nit"]),
        "evaluations": result and int(result["nfev"]),
        "stopped": result and str(result["message"]),
        "terms": terms,
        "cutoff_mm": PhotonPencilBeamSVDEngine(plan).geometric_lateral_cutoff,
        "cutoff": "a cone about the beamlet's central ray, with this radius at the source-to-axis distance",
        "machine": str(resources.files("pyRadPlan.data.machines") / "photons_Generic.mat"),
    }
    text = json.dumps(summary, indent=2)
    (arguments.output / "peer.json").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
