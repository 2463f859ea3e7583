from dataclasses import replace

import depth_doses as published
import numpy as np
import pytest
from scipy import ndimage, signal, special

from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.importers import read_source
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.machines import load_machine
from bixel.datasets.store.beam import read_positions
from bixel.datasets.store.case import write_case
from bixel.workers.tasks import beams as dose
from bixel.workers.tasks.beams import BeamSpec, Optics, compute_beam

ISOCENTRE = (7.0, -4.0, 12.0)


def spec(gantry=0, couch=0, couch_z=0, machine="6MV", **changes):
    optics = Optics(machine, load_machine(machine).key, ("Target",), ISOCENTRE, 5.0, 5.0, 50.0, (400.0, 400.0))
    return BeamSpec(float(gantry), float(couch), float(couch_z), replace(optics, **changes))


def matrix(case, beam, positions=None):
    return case.matrix(compute_beam(case.path, case.id, beam, positions_mm=positions))


def lattice(us, vs):
    return np.array([(u, v) for v in vs for u in us], dtype=np.float64)


def frame(gantry, couch):
    """u, v and the direction toward the source, by turning those of an anterior beam."""
    g, c = np.radians([gantry, couch])
    about_z = np.array([[np.cos(g), -np.sin(g), 0], [np.sin(g), np.cos(g), 0], [0, 0, 1]])
    about_y = np.array([[np.cos(c), 0, np.sin(c)], [0, 1, 0], [-np.sin(c), 0, np.cos(c)]])
    return np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]]) @ (about_y @ about_z).T


def projected(points, beam):
    """The points in the isocentre plane, and the source."""
    u, v, back = frame(beam.gantry, beam.couch)
    source = np.add(beam.optics.isocentre_mm, (0, 0, beam.couch_z)) + 1000 * back
    rays = points - source
    return 1000 * rays @ np.array([u, v]).T / -(rays @ back)[:, None], source


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    """A tank whose surface is y = 0, with dose in steps of 1 mm along the axis, and across it at three depths."""
    grid = Grid.of((1, 301, 111), (1, 1, 1), (0, 0, 0))
    tank = Image(Grid.of((41, 32, 41), (10, 10, 10), (-200, 5, -200)), np.ones((41, 32, 41), dtype=np.float32))
    x, y, _ = grid.points_mm(np.arange(grid.size)).T
    scans = {"Target": np.flatnonzero((x == 0) | np.isin(y, (15, 150, 300)))}
    patient = Patient("water", grid.size, scans, ["Target"], grid, tank, structures_only=True)
    return write_case(tmp_path_factory.mktemp("water") / "case.zarr", patient)


def field(water, side, isocentre_depth=0.0, beamlet=10.0, cutoff=None):
    """The dose of a square field, by depth and distance from the axis in mm."""
    centres = np.arange(beamlet / 2 - side / 2, side / 2, beamlet)
    beam = spec(isocentre_mm=(0.0, isocentre_depth, 0.0), beamlet_mm=beamlet, cutoff_mm=cutoff or 0.75 * side)
    return matrix(water, beam, lattice(centres, centres)).sum(axis=1).reshape(water.shape)[0]


@pytest.mark.parametrize("side", [30, 100, 200])
def test_depth_doses_match_the_published_ones(water, side):
    curve = field(water, side, beamlet=side / 10)[:, 0]
    errors = 100 * curve[list(published.DEPTHS_MM)] / curve.max() - published.PERCENT_DEPTH_DOSE[side]
    assert abs(errors).max() < 1.1
    assert published.DMAX_MM[0] <= curve.argmax() <= published.DMAX_MM[1]


def test_output_factors_match_the_published_ones(water):
    depth = published.OUTPUT_DEPTH_MM
    outputs = {side: field(water, side, depth, side / 5)[depth, 0] for side in (30, 50, 100, 200)}
    for side, output in outputs.items():
        assert output / outputs[100] == pytest.approx(published.OUTPUT_FACTORS[side], abs=0.005)


def test_the_penumbra_matches_the_published_one_and_diverges(water):
    doses = field(water, 100, cutoff=160.0)
    percent = 100 * doses / doses[:, :1].clip(1e-9)
    profile = percent[published.PROFILE_DEPTH_MM]
    assert profile[list(published.PROFILE_PERCENT)] == pytest.approx(list(published.PROFILE_PERCENT.values()), abs=3)
    at_80, at_20 = np.interp([-80, -20], -profile, np.arange(len(profile)))
    assert at_20 - at_80 == pytest.approx(published.PENUMBRA_80_20_MM, abs=0.4)
    for depth in (15, 150, 300):
        assert np.interp(-50, -percent[depth], np.arange(len(profile))) == pytest.approx(50 + depth / 20, abs=0.8)


@pytest.mark.parametrize("beamlet", [2.5, 100 / 27, 100 / 13, 25.0])
def test_unit_fluence_gives_one_gray_however_the_field_is_divided(water, beamlet):
    assert field(water, 100, 15.0, beamlet)[15, 0] == pytest.approx(1, abs=0.003)


@pytest.fixture(scope="module")
def chest(tmp_path_factory):
    """An ellipsoid with a lung and a bone. No two axes have the same length or spacing."""
    grid = Grid.of((30, 44, 40), (4, 2.5, 3.5), (-50, -60, -65))
    points = grid.points_mm(np.arange(grid.size))

    def inside(centre, radii):
        return np.square((points - centre) / radii).sum(axis=1) < 1

    density = inside((3, -6, 8), (66, 52, 56)).astype(np.float32)
    density[inside((-25, -15, 15), (25, 25, 30))] = 0.25
    density[inside((30, 10, 0), (14, 18, 25))] = 1.7
    structures = {"Target": np.flatnonzero(inside((12, -4, 16), (22, 10, 14))), "Body": np.flatnonzero(density)}
    patient = Patient("chest", grid.size, structures, ["Target"], grid, Image(grid, density.reshape(grid.shape)))
    return write_case(tmp_path_factory.mktemp("chest") / "case.zarr", patient)


def direct(case, beam, positions, voxels):
    """The formula of `Machine`, voxels × beamlets, and each voxel's depth, from samples 0.1 mm apart."""
    machine, grid, width = load_machine(beam.optics.machine), case.image.grid, beam.optics.beamlet_mm
    points = case.grid.points_mm(voxels)
    seen, source = projected(points, beam)
    distances = np.linalg.norm(source - points, axis=1, keepdims=True)
    samples = points[:, None] + ((source - points) / distances)[:, None] * np.arange(0.05, 150, 0.1)[:, None]
    cells = ((samples[..., ::-1] - grid.origin_mm) / grid.spacing_mm).transpose(2, 0, 1)
    depths = 0.1 * ndimage.map_coordinates(case.image.density, cells, order=0, mode="grid-constant").sum(axis=1)

    axis, blur = np.arange(-140, 141) * 0.5, machine.penumbra_mm / (2 * np.sqrt(np.log(2)))
    edge = (special.erf((width / 2 - axis) / blur) + special.erf((width / 2 + axis) / blur)) / 2
    offsets, total, m = seen[:, None] - positions, 0, machine.attenuation
    for beta, skin, mm, radial in zip(machine.betas, machine.skin, machine.skin_mm, machine.kernels[0], strict=True):
        kernel = np.interp(np.hypot(axis[:, None], axis), machine.radii_mm, radial)
        spread = 0.25 * signal.fftconvolve(np.outer(edge, edge), kernel, mode="same")
        lateral = ndimage.map_coordinates(spread, offsets.transpose(2, 0, 1) / 0.5 + 140)
        curve = beta / (beta - m) * (np.exp(-m * depths) - np.exp(-beta * depths)) + skin * np.exp(-depths / mm)
        total += lateral * curve[:, None]
    return total * (1000 / distances) ** 2 * (np.linalg.norm(offsets, axis=2) <= beam.optics.cutoff_mm), depths


@pytest.mark.parametrize(
    ("angles", "beamlet"),
    [
        ((0, 0, 0), 5),
        ((270, 0, 0), 5),
        ((37.3, 0, 0), 3.3),
        ((128, 41.5, -9), 5),
        ((301, -70, 14.5), 7),
        ((90, 90), 10),
    ],
)
def test_dose_matches_the_formula_through_lung_and_bone(chest, angles, beamlet):
    rng, beam = np.random.default_rng(0), spec(*angles, beamlet_mm=float(beamlet))
    positions = rng.permutation(beamlet * lattice(range(-5, 4), range(-2, 5)))[:50]  # off centre, with holes
    voxels = rng.choice(chest.structures["Body"], 1000, replace=False)
    expected, depths = direct(chest, beam, positions, voxels)
    found, x = matrix(chest, beam, positions)[voxels].toarray(), rng.uniform(0.5, 1.5, len(positions))
    errors = abs((found - expected) @ x) / (expected @ x).max()
    deep = depths > 10  # in the build-up, a fraction of a millimetre is several percent
    assert abs(found - expected)[deep].max() < 0.04 * expected.max()
    assert errors[deep].max() < 0.025
    assert errors.mean() < 0.005
    assert abs(((found - expected) @ x)[deep].sum()) < 0.003 * (expected @ x).sum()


@pytest.mark.parametrize(("gantry", "couch"), [(0, 0), (90, 0), (90, 90), (33, 21), (250, -65)])
def test_the_source_lies_where_iec_61217_puts_it(gantry, couch):
    g, c = np.radians([gantry, couch])
    toward_source = [np.sin(g) * np.cos(c), -np.cos(g), -np.sin(g) * np.sin(c)]
    np.testing.assert_allclose(-beam_axes(gantry, couch)[2], toward_source, atol=1e-12)


@pytest.mark.parametrize(
    ("position", "from_above", "from_gantry_90"),
    [("HFS", -1, 1), ("FFS", -1, -1), ("HFP", 1, -1), ("FFP", 1, 1)],
)
def test_patient_positions(position, from_above, from_gantry_90):
    """x runs to the patient's left, y to the back and z to the head; v points at the gantry."""
    assert (-beam_axes(0, 0, position)[2]).tolist() == [0, from_above, 0]
    assert (-beam_axes(90, 0, position)[2]).tolist() == [from_gantry_90, 0, 0]
    assert beam_axes(0, 0, position)[1].tolist() == [0, 0, 1 if position[0] == "H" else -1]


@pytest.mark.parametrize(("angles", "beamlet"), [((0,), 5.0), ((77, 30, 11), 3.3), ((200, -90, -20), 12.0)])
def test_the_beamlets_are_those_that_see_the_target(chest, angles, beamlet):
    beam = spec(*angles, beamlet_mm=beamlet)
    chosen = read_positions(chest.path, compute_beam(chest.path, chest.id, beam))
    seen, _ = projected(chest.grid.points_mm(chest.structures["Target"]), beam)
    candidates = beamlet * lattice(range(-20, 21), range(-20, 21))
    gaps = abs(candidates[:, None] - seen).max(axis=2).min(axis=1) - beamlet / 2
    np.testing.assert_allclose(chosen, candidates[gaps < beam.optics.margin_mm - 1e-4 * beamlet])


def test_beamlets_stay_inside_the_field(chest):
    beam = compute_beam(chest.path, chest.id, spec(field_mm=(25.0, 19.0)))
    np.testing.assert_array_equal(read_positions(chest.path, beam), lattice(range(-10, 11, 5), (-5, 0, 5)))
    assert compute_beam(chest.path, chest.id, spec(couch_z=300)) is None


def test_a_beamlets_dose_does_not_depend_on_the_others(chest):
    positions = 5 * lattice(range(-6, 7), range(-3, 4))
    together = matrix(chest, spec(50, 20), positions)[:, [17]].toarray()
    alone = matrix(chest, spec(50, 20), positions[[17]]).toarray()
    np.testing.assert_allclose(alone, together, atol=1e-4 * together.max())


def test_a_beamlet_that_misses_the_patient_gives_no_dose(chest):
    assert matrix(chest, spec(), lattice([190], [190])).nnz == 0


@pytest.mark.parametrize("us", [(0, 5, 12), (0, 5, 5)], ids=["off the lattice", "twice the same"])
def test_beamlets_that_fit_no_lattice_are_refused(chest, us):
    with pytest.raises(ValueError, match="lattice"):
        matrix(chest, spec(), lattice(us, [0]))


def test_a_stored_beam_is_not_computed_again(chest, monkeypatch):
    first = compute_beam(chest.path, chest.id, spec(11))
    monkeypatch.setattr(dose, "dose_matrix", None)
    assert compute_beam(chest.path, chest.id, spec(11)) == first
    others = [spec(11.001), spec(11, 1), spec(11, 0, 1), spec(11, cutoff_mm=49.0), spec(11, machine_key="other")]
    assert len({first.key, spec(11).key("another case"), *(other.key(chest.id) for other in others)}) == 7


def test_dose_matches_matrads_own_matrix(data, tmp_path):
    case = write_case(tmp_path / "case.zarr", read_source(data / "matrad" / "photons_testData.mat", None))
    machine = str(data / "matrad" / "photons_Generic_matRad.mat")
    for theirs in case.imported:
        beam = spec(
            theirs.gantry, theirs.couch, 0, machine, isocentre_mm=theirs.isocentre_mm, beamlet_mm=theirs.beamlet_mm
        )
        found = matrix(case, beam, read_positions(case.path, theirs)).sum(axis=1).reshape(case.shape)
        expected = case.matrix(theirs).sum(axis=1).reshape(case.shape)
        # The set-up is symmetric in x and z, but the file's dose is a little off centre. Mirroring takes that out.
        expected = (expected + expected[::-1] + expected[..., ::-1] + expected[::-1, :, ::-1]) / 4
        reached = expected > 0
        assert found[reached].sum() == pytest.approx(expected.sum(), rel=0.005)
        assert abs(found - expected)[reached].max() < 0.03 * expected.max()
