import importlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import ROOT
from scipy import ndimage

from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.importers import read_source
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.machines import load_machine
from bixel.workers.engine import cones, rays
from bixel.workers.engine.true_dose import Direction

GRID = Grid.of((40, 40, 40), (4, 4, 4), (-78, -78, -78))
POINTS = GRID.points_mm(np.arange(GRID.size)).astype(np.float32)
RADIUS = np.linalg.norm(POINTS, axis=1).reshape(GRID.shape)
CHEST = np.select([RADIUS < 10, RADIUS < 55, RADIUS < 75], [1, 0.25, 1], 0)
EDGES = np.linspace(-20, 20, 5)


def correction(density, fluence, u=EDGES, v=EDGES, points=POINTS, gantry=30, machine="6MV", isocentre=(0, 0, 0)):
    view = rays.View(beam_axes(gantry, 10), np.array(isocentre, dtype=np.float64), 1000.0)
    image = Image(GRID, density.astype(np.float32))
    return Direction(image, load_machine(machine), view, (u, v), None).dose(fluence, points)


def test_it_is_linear():
    a, b = np.random.default_rng(0).random((2, 4, 4))
    whole = correction(CHEST, 3 * a - 0.5 * b)
    assert np.abs(whole).max() > 0.05
    assert whole == pytest.approx(3 * correction(CHEST, a) - 0.5 * correction(CHEST, b), abs=1e-5)
    assert not correction(CHEST, 0 * a).any()


@pytest.mark.parametrize("gantry", [0, 30, 90])
def test_it_is_nearly_zero_in_a_box_that_the_field_overfills(gantry):
    assert np.abs(correction(RADIUS < 1000, np.ones((4, 4)), 5 * EDGES, 5 * EDGES, gantry=gantry)).max() < 0.003


@pytest.mark.parametrize("gantry", [0, 30, 90])
def test_a_ball_lacks_the_scatter_that_a_tank_would_give(gantry):
    inside = (RADIUS < 40).ravel()
    narrow, wide = (correction(RADIUS < 70, np.ones((4, 4)), n * EDGES, n * EDGES, gantry=gantry) for n in (0.5, 5))
    assert np.abs(narrow[inside]).max() < 0.005
    assert -0.09 < wide[inside].min() < wide[inside].max() < -0.02


def test_cells_may_be_uneven():
    fluence = np.array([[1.0, 1, 1, 3]] * 4)
    merged = correction(CHEST, np.array([[1.0, 3]]), np.array([-20.0, 10, 20]), np.array([-20.0, 20]))
    assert merged == pytest.approx(correction(CHEST, fluence), abs=1e-5)


def test_threads_agree():
    with ThreadPoolExecutor(2) as pool:
        first, *others = pool.map(lambda _: correction(CHEST, np.ones((4, 4))), range(4))
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("gantry", [0, 30, 45, 90])
def test_it_is_exactly_zero_in_a_tank_of_water(gantry):
    assert not correction(np.ones(GRID.shape), np.ones((4, 4)), gantry=gantry).any()


def test_a_point_does_not_depend_on_the_others_asked_for():
    some = np.flatnonzero(np.linalg.norm(POINTS - [12, 0, 8], axis=1) < 10)
    whole = correction(CHEST, np.ones((4, 4)))
    assert correction(CHEST, np.ones((4, 4)), points=POINTS[some]) == pytest.approx(whole[some], abs=0.003)


@pytest.mark.parametrize("changes", [{"u": EDGES + 500}, {"points": POINTS[:0]}, {"isocentre": (0, 0, 900)}])
def test_a_beam_that_reaches_no_point_adds_nothing(changes):
    assert not correction(CHEST, np.ones((4, 4)), **changes).any()


def test_a_harder_beam_loses_more_in_lung():
    lung = np.flatnonzero((np.abs(POINTS[:, [0, 2]]).max(axis=1) < 3) & (np.abs(POINTS[:, 1] - 35) < 10))
    soft, hard = (
        correction(CHEST, np.ones((4, 4)), EDGES / 2, EDGES / 2, gantry=0, machine=name)[lung].mean()
        for name in ("6MV", "15MV")
    )
    assert hard < soft < 0


def test_uniform_terma_is_absorbed_where_it_is_released_whatever_the_densities():
    """Fano's theorem."""
    density = np.random.default_rng(1).uniform(0.2, 2, (12, 48, 48)).astype(np.float32)
    dose = cones.superpose(cones.ELECTRONS, density, np.ones_like(density), np.full(12, 2.5), 2.5, primed=True)
    assert dose[:, 20:28, 20:28] == pytest.approx(sum(ring.share for ring in cones.ELECTRONS), rel=1e-3)


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return lambda name: importlib.import_module(f"benchmarks.{name}")


@pytest.mark.parametrize("setup", [(2.5, 0, 0), (4.0, 110, 15)], ids=["aligned", "oblique and coarse"])
@pytest.mark.parametrize(("name", "side"), [("lung", 20), ("lung", 50), ("lung", 100), ("gap", 20)])
def test_slabs_agree_with_monte_carlo(data, benchmark_module, name, side, setup):
    monte_carlo, folder = benchmark_module("monte_carlo"), data / "monte-carlo"
    setup = monte_carlo.Setup(*setup)
    (_, _, within), (_, plain, behind) = monte_carlo.axis_errors(folder, name, side, setup)
    assert abs(behind) < 0.025 < plain
    if name == "lung":
        assert abs(within) < (0.05 if side <= 30 else 0.025)
    elif setup == monte_carlo.ALIGNED:  # coarse voxels blur the gap's walls
        assert abs(within) < 0.1
    for depth in (100, 160) if name == "lung" else (70,):
        theirs, _, ours = monte_carlo.widening(folder, name, side, depth, setup)
        assert ours == pytest.approx(theirs, abs=1.5)


@pytest.mark.slow
def test_a_tumour_in_lung_agrees_with_a_plain_superposition_at_an_oblique_angle(data, benchmark_module):
    brute = benchmark_module("superposition")
    shape, points = brute.Shape(0.25, tumour=10.0), brute.line([-6, 0, 6], [94, 100, 106])
    plain, corrected = brute.ratio_errors(data / "monte-carlo", shape, 30, 40, 2.5, points)
    assert np.abs(corrected).max() < 0.05 < plain.mean()


def test_in_a_patient_air_loses_dose_while_skin_and_soft_tissue_hardly_change(data, benchmark_module):
    patient = read_source(data / "openkbp" / "pt_1", None)
    body, grid = patient.structures["Body"], patient.grid
    view = rays.View(beam_axes(80, 0), grid.points_mm(patient.structures["PTV70"]).mean(axis=0), 1000.0)
    plain, corrected = benchmark_module("monte_carlo").doses(patient.image, 60, grid.points_mm(body), view)
    change, lit = (corrected - plain) / plain.max(), plain > 0.3 * plain.max()
    solid = patient.image.density > 0.3
    clear = ndimage.distance_transform_edt(solid, grid.spacing_mm).ravel()[body] > 10
    filled = np.array([ndimage.binary_fill_holes(plane) for plane in solid])
    skin = (solid & ~ndimage.binary_erosion(filled)).ravel()[body]  # tissue only: an airway can end at a slice
    assert corrected.min() > -0.005 * plain.max()
    assert change[lit & (filled & ~solid).ravel()[body]].mean() < -0.02
    assert np.abs(change[lit & skin]).mean() < 0.01 and np.abs(change[lit & clear]).mean() < 0.01
