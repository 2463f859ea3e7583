import json
import math

import numpy as np
import pytest
from plans import prepare
from scipy.spatial import KDTree

from bixel.datasets.errors import InputError
from bixel.datasets.phantoms import PHANTOMS, make_phantom
from bixel.datasets.phantoms.shapes import box, cylinder, distance_to, ellipsoid, grid_over, tube
from bixel.datasets.store.sources import import_case, open_case, read_patient
from bixel.pipeline.job.file import Job
from bixel.workers.tasks.beams import anatomy_of, machine_of

BALL = 4 / 3 * math.pi
# Table 1 of Aleman, Mišić and Sharpe
TMI_VOXELS = {
    "Lung_L": 29_274, "Lung_R": 40_248, "SpinalCord": 1856, "Heart": 18_746, "Kidney_L": 5638, "Kidney_R": 5263,
    "Liver": 74_986, "Stomach": 12_195, "PTV": 331_715, "SalivaryGlands": 959, "Esophagus": 1138, "Bowel": 119_557,
    "Bladder": 4662, "OralCavity": 4926, "Eye_L": 130, "Eye_R": 117,
}  # fmt: skip


@pytest.mark.parametrize(
    ("solid", "volume_mm3"),
    [
        (box((1, 2, 3), (10, 20, 30)), 6000),
        (cylinder((3, 0, 0), 12, 30), math.pi * 12**2 * 30),
        (ellipsoid((0.5, 0.5, 0.5), (10, 15, 20)), BALL * 3000),  # centred on a voxel
        (ellipsoid((0, 0, 0), (10, 10, 10)).grown(5), BALL * 15**3),
        (ellipsoid((15, 0, 0), (10, 10, 10)).paired(), 2 * BALL * 1000),
        (tube([(-10, -10, -5), (0, 0, 0), (10, 10, 5)], 8), math.pi * 64 * 30 + BALL * 512),
        (box((0, 0, 0), (20, 20, 20)) - box((10, 0, 0), (20, 40, 40)), 4000),
    ],
)
def test_solids_have_their_analytic_volumes(solid, volume_mm3):
    assert len(solid.voxels(grid_over((0, 0, 0), (60, 60, 60), 1, None))) == pytest.approx(volume_mm3, rel=0.02)


@pytest.mark.parametrize("name", PHANTOMS)
@pytest.mark.parametrize("grid_mm", [None, (6, 4, 10), 25])
def test_phantoms_are_whole_on_any_grid(name, grid_mm):
    patient = make_phantom(name, grid_mm)
    patient.check()
    if grid_mm:
        assert patient.grid.spacing_mm[::-1] == tuple(np.broadcast_to(grid_mm, 3))
    body = patient.structures.get("Body", np.flatnonzero(patient.image.density > 0.1))
    for voxels in patient.structures.values():
        assert len(voxels) and np.isin(voxels, body).all()
    defaults = json.loads(json.dumps(patient.defaults))
    for table in defaults.get("objective", []) + defaults.get("goal", []):
        if table.get("type") != "smoothness":
            assert {table["structure"], *table.get("exclude", ())} <= set(patient.structures)


@pytest.mark.parametrize(("ours", "theirs"), [("Target", "OuterTarget"), ("Core", "Core")])
def test_c_shape_matches_the_scanned_phantom(data, ours, theirs):
    made, scanned = make_phantom("c-shape", 2.5), read_patient(data / "matrad" / "TG119.mat")
    a, b = made.grid.points_mm(made.structures[ours]), scanned.grid.points_mm(scanned.structures[theirs])
    assert len(a) * made.grid.voxel_cc == pytest.approx(len(b) * scanned.grid.voxel_cc, rel=0.1)
    np.testing.assert_allclose([a.min(axis=0), a.max(axis=0)], [b.min(axis=0), b.max(axis=0)], atol=3)


def test_head_and_neck_organs_lie_as_in_a_person():
    patient = make_phantom("head-neck", None)
    x, y, z = (
        {name: patient.grid.points_mm(voxels)[:, axis].mean() for name, voxels in patient.structures.items()}
        for axis in range(3)
    )
    assert x["Parotid_R"] < 0 < x["PTV70"] < x["Parotid_L"]
    assert y["Mandible"] < y["PTV70"] < y["SpinalCord"]
    assert z["Larynx"] < z["Mandible"] < z["Brainstem"]
    density, structures = patient.image.density.ravel(), patient.structures
    assert density[structures["Mandible"]].mean() > 1.3
    assert density[structures["Body"]].min() < 0.01
    for other in ("PTV56", "SpinalCord", "Brainstem"):
        assert not np.isin(structures["PTV70"], structures[other]).any()


def test_a_phantom_is_stored_with_its_defaults(tmp_path):
    case = import_case("phantom:c-shape", tmp_path / "c.zarr")
    assert case.targets == ("Target",)
    assert len(case.defaults["beams"]["gantry"]) == 9


def test_bad_names_and_grids_are_refused():
    with pytest.raises(InputError, match="Did you mean 'head-neck'"):
        make_phantom("headneck", None)
    with pytest.raises(InputError, match="Raise grid_mm"):
        make_phantom("c-shape", 0.01)
    with pytest.raises(InputError, match="positive"):
        make_phantom("c-shape", 0)


def test_sampling_near_the_boxes_alone_changes_no_distance():
    grid = grid_over((0, 0, 0), (90, 80, 70), 2, None)
    ball, rod = ellipsoid((20, 5, -8), (9, 9, 9)), tube([(5, -20, -20), (25, 0, 20)], 4)
    cut = cylinder((-10, 0, 5), 12, 30) & box((-10, 8, 0), (40, 16, 20))
    for solid in (ball.mirrored(), ball.paired(), ball.grown(6), ball | rod, rod - ball, cut):
        np.testing.assert_allclose(distance_to([solid], grid, 5), np.minimum(solid.sampled(grid), 5), atol=1e-4)


@pytest.fixture(scope="module")
def tmi():
    return make_phantom("tmi")


def test_tmi_has_the_published_voxel_counts(tmi):
    counts = {name: len(voxels) for name, voxels in tmi.structures.items()}
    assert counts == pytest.approx(TMI_VOXELS, rel=0.1)
    assert sum(counts.values()) == pytest.approx(651_410, rel=0.01)
    assert tmi.structures_only


@pytest.mark.parametrize("scale", [0.1, 0.25, 0.5])
def test_tmi_is_the_same_body_at_any_scale(scale):
    patient = make_phantom(f"tmi:{scale}")
    assert patient.grid.spacing_mm == pytest.approx([3 / scale] * 3)
    assert patient.defaults["beams"]["beamlet_mm"] == pytest.approx(5 / scale)
    assert set(patient.structures) == set(TMI_VOXELS) and all(map(len, patient.structures.values()))
    voxels = np.concatenate(list(patient.structures.values()))
    assert len(np.unique(voxels)) == len(voxels) == pytest.approx(651_410 * scale**3, rel=0.1)


def test_tmi_organs_lie_as_in_a_person(tmi):
    points = {name: tmi.grid.points_mm(voxels) for name, voxels in tmi.structures.items()}
    x, y, z = ({name: at[:, axis].mean() for name, at in points.items()} for axis in range(3))
    for organ in ("Lung", "Kidney", "Eye"):
        assert x[f"{organ}_R"] < 0 < x[f"{organ}_L"]
    assert x["Liver"] < 0 < x["Heart"] < x["Stomach"]
    assert y["Heart"] < y["Esophagus"] < y["SpinalCord"] and y["Bowel"] < y["Kidney_L"]
    upward = ["Bladder", "Bowel", "Kidney_R", "Kidney_L", "Liver", "Heart", "Lung_L", "OralCavity", "Eye_L"]
    assert sorted(upward, key=z.get) == upward
    density = tmi.image.density.ravel()
    medians = [np.median(density[tmi.structures[name]]) for name in ("Lung_R", "Liver")]
    assert medians == pytest.approx([0.26, 1], abs=0.01)
    assert np.isin(np.flatnonzero(density > 1.4), tmi.structures["PTV"]).mean() > 0.9
    assert density[tmi.structures["PTV"]].min() > 0.99  # clear of air and lung
    near = np.concatenate([points[name] for name in ("SpinalCord", "Eye_L", "Eye_R", "Esophagus", "SalivaryGlands")])
    assert KDTree(points["PTV"], balanced_tree=False).query(near)[0].min() > 3.5


def test_each_scale_is_cached_apart_and_all_its_beams_see_the_marrow(tmp_path, monkeypatch):
    monkeypatch.setenv("BIXEL_CACHE", str(tmp_path))
    study = prepare(Job(case="phantom:tmi:0.2"))
    assert study.case.grid.spacing_mm == (15, 15, 15)
    assert open_case("phantom:tmi:0.1").grid.spacing_mm == (30, 30, 30)
    assert open_case("phantom:tmi:0.2", 20).grid.spacing_mm == (20, 20, 20)
    anatomy, machine = anatomy_of(study.case.path, study.case.id), machine_of(study.candidates[0].optics)
    assert len({(spec.gantry, spec.couch_z) for spec in study.candidates}) == 396
    assert all(len(anatomy.beamlets(anatomy.view(spec, machine), spec.optics)) for spec in study.candidates)


@pytest.mark.parametrize("name", ["tmi:0.09", "tmi:1.5", "tmi:nan", "tmi:half", "tmi:", "c-shape:0.5"])
def test_bad_scales_are_refused(name):
    with pytest.raises(InputError, match="scale"):
        make_phantom(name)
