"""Every engine takes the open beam's fluence off the axis, and the softening, from the machine."""

from dataclasses import replace

import depth_doses as published
import numpy as np
import pytest
from scipy import special

from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.machine_file import Parameters
from bixel.datasets.linac.machines import built_in_for, is_unflattened, load_machine
from bixel.datasets.store.case import write_case
from bixel.pipeline.calculate import calculate
from bixel.workers.engine.factored import Factored
from bixel.workers.engine.planes import EXACT, STEERING
from bixel.workers.engine.rays import View
from bixel.workers.engine.true_dose import Direction
from bixel.workers.tasks.beams import BeamSpec, Optics, compute_beam

TANK = Image(Grid.of((1, 100, 1), (2000, 4, 2000), (0, 2, 0)), np.ones((1, 100, 1), dtype=np.float32))
VIEW = View(beam_axes(0, 0), np.zeros(3), 1000.0)
CONE = Parameters(
    sad_mm=1000.0,
    attenuation=0.005,
    betas=(0.3, 0.02, 0.003),
    penumbra_mm=5.0,
    widths_mm=(0.0, 10.0),
    weights=((0.9, 0.1), (0.0, 0.2), (0.1, 0.4)),
    off_axis_mm=(0.0, 150.0),
    off_axis_fluence=(1.2, 0.4),
    softening=0.001,
)
U, V = np.arange(55.0, 106, 10), np.arange(-45.0, -14, 10)
FLUENCE = np.random.default_rng(0).uniform(0.5, 1.5, (3, 5))


def factored(machine, points, edges, precision=EXACT):
    seen = VIEW.project(np.array(points, dtype=np.float32))
    return Factored.traced(TANK, machine, VIEW, seen, edges, precision)


def open_field(side, points):
    return factored(load_machine("6MV-FFF"), points, (np.array([-side, side]) / 2,) * 2).dose(np.ones((1, 1)))


def summed(x, depth, z):
    """CONE's dose from FLUENCE, over cells of 1 mm."""
    u, v = np.array([x, z]) * 1000 / (1000 + depth)
    us, vs = np.arange(U[0], U[-1] + 1), np.arange(V[0], V[-1] + 1)
    cells = np.kron(FLUENCE, np.ones((10, 10))) * (1.2 - 0.8 / 150 * np.hypot(us[1:] - 0.5, vs[1:, None] - 0.5))
    sigmas = np.hypot(5 / 2.3548, CONE.widths_mm)
    shares = [np.diff(special.ndtr((vs - v) / s)) @ cells @ np.diff(special.ndtr((us - u) / s)) for s in sigmas]
    distance, betas = np.linalg.norm([x, 1000 + depth, z]), np.array(CONE.betas)
    d = depth * distance / (1000 + depth) * (1 + 0.001 * np.hypot(u, v))
    curves = betas / (betas - 0.005) * (np.exp(-0.005 * d) - np.exp(-betas * d))
    return (1000 / distance) ** 2 * curves @ CONE.weights @ shares


def test_matrix_factored_beam_and_forward_calculation_match_a_direct_sum(tmp_path):
    (path := tmp_path / "cone.toml").write_text(CONE.text())
    machine, grid = load_machine(str(path)), Grid.of((9, 3, 13), (7, 80, 7), (-62, 20, 45))
    patient = Patient("tank", grid.size, {"Target": np.arange(grid.size)}, ["Target"], grid, TANK)
    case, points = write_case(tmp_path / "case.zarr", patient), grid.points_mm(np.arange(grid.size))
    expected = np.array([summed(*point) for point in points])
    optics = Optics(str(path), machine.key, ("Target",), (0.0, 0.0, 0.0), 10.0, 5.0, 70.0, (400.0, 400.0))
    positions = np.array([(u + 5, v + 5) for v in V[:-1] for u in U[:-1]])
    matrix = case.matrix(compute_beam(case.path, case.id, BeamSpec(0.0, 0.0, 0.0, optics), positions_mm=positions))
    whole, beams = np.zeros((9, 21)), {"gantry": [0], "isocentre_mm": [0, 0, 0], "beamlet_mm": 10}
    whole[:3, 16:] = FLUENCE
    forward = calculate(case, beams | {"machine": str(path)}, [whole]).ravel()
    for found in (matrix @ FLUENCE.ravel(), factored(machine, points, (U, V)).dose(FLUENCE), forward):
        assert abs(found - expected).max() < 0.025 * expected.max()
        assert found.sum() == pytest.approx(expected.sum(), rel=0.003)


def test_the_gradient_is_the_adjoint():
    rng = np.random.default_rng(1)
    beam = factored(CONE.machine("cone"), rng.uniform((50, 20, -60), (120, 200, 0), (200, 3)), (U, V), STEERING)
    y = rng.random(200, dtype=np.float32)
    assert (beam.gradient(y) * FLUENCE).sum() == pytest.approx(beam.dose(FLUENCE) @ y, rel=1e-4)
    assert beam.gradient(y, squared=True).shape == FLUENCE.shape


def test_the_superposition_sees_the_same_fluence():
    density, cone = TANK.density.copy(), CONE.machine("cone")
    density[:, 10:30] = 0.25
    image, points = Image(TANK.grid, density), np.array([(x, 80, -32) for x in range(50, 130, 5)], dtype=np.float32)
    found = Direction(image, cone, VIEW, (U, V), None).dose(FLUENCE, points)
    us, vs = np.arange(U[0], U[-1] + 1), np.arange(V[0], V[-1] + 1)
    cells = np.kron(FLUENCE, np.ones((10, 10))) * (1.2 - 0.8 / 150 * np.hypot(us[1:] - 0.5, vs[1:, None] - 0.5))
    expected = Direction(image, replace(cone, off_axis=None), VIEW, (us, vs), None).dose(cells, points)
    assert abs(expected).max() > 0.02
    assert found == pytest.approx(expected, abs=0.001)


def test_the_unflattened_beam_matches_the_published_one():
    for side, percent in published.PERCENT_DEPTH_DOSE_FFF.items():
        curve = open_field(side, [(0, depth, 0) for depth in range(201)])
        assert 100 * curve[list(published.FFF_DEPTHS_MM)] / curve.max() == pytest.approx(percent, abs=1.5)
    outputs = {side: open_field(side, [(0, published.OUTPUT_DEPTH_MM, 0)])[0] for side in published.OUTPUT_FACTORS_FFF}
    factors = {side: output / outputs[100] for side, output in outputs.items()}
    assert factors == pytest.approx(published.OUTPUT_FACTORS_FFF, abs=0.006)
    for depth, percent in published.DIAGONAL_PERCENT_FFF.items():
        axis, *others = open_field(400, [(x, depth, x) for x in (0, 50, 100, 150)])
        assert 100 * np.array(others) / axis == pytest.approx(percent, abs=0.8)


def test_unit_fluence_of_the_unflattened_beam_gives_one_gray_with_the_maximum_at_the_isocentre():
    depths = np.arange(30.0)
    doses = open_field(100, np.outer(depths, (0, 1, 0))) * (1 + depths / 1000) ** 2
    assert doses.max() == pytest.approx(1, abs=0.002)


def test_the_unflattened_beam_is_found_by_name_and_by_energy():
    assert load_machine("6mv-fff") is load_machine("6 MV FFF") is load_machine(built_in_for(6, True))
    assert (built_in_for(6), built_in_for(15, True)) == ("6MV", None)
    assert [is_unflattened(name) for name in ("6MV-fff", "6MV", "gone.toml")] == [True, False, False]
