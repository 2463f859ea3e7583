"""Machines fitted to published and Monte Carlo doses, and judged on what they were not given."""

import importlib
import subprocess
import sys

import depth_doses as published
import numpy as np
import pytest
from browser import chromium, console_errors, requests
from conftest import ROOT
from scipy import special

import bixel
from bixel.datasets.linac.machines import is_unflattened, load_machine, nominal_energy_mv

pytestmark = pytest.mark.filterwarnings("ignore::bixel.datasets.errors.InputWarning")

GIVEN = (30, 100, 300)
AT_MAXIMUM = {"setup": "ssd", "depth_mm": "max"}


def write(path, *rows):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


@pytest.fixture(scope="module")
def golden(tmp_path_factory):
    folder, percents = tmp_path_factory.mktemp("golden"), map(published.PERCENT_DEPTH_DOSE.get, GIVEN)
    heading = ["Depth (mm)", *(f"{side} x {side} mm" for side in GIVEN)]
    write(folder / "pdd.csv", ["SSD 1000 mm"], heading, *zip(published.DEPTHS_MM, *percents, strict=True))
    notes, profile = ["Field 100 mm; depth 15 mm; SSD 1000 mm"], published.PROFILE_PERCENT.items()
    write(folder / "profile.csv", notes, ["x (mm)", "dose"], (0, 100), *profile)
    factors = ((side, published.OUTPUT_FACTORS[side]) for side in GIVEN)
    write(folder / "factors.csv", ["Depth 50 mm"], ["Field (mm)", "Output factor"], *factors)
    return folder


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    """Its voxels lie on the axis with their centres 0.5, 1.5, … mm deep."""
    path, water = tmp_path_factory.mktemp("tank") / "tank.zarr", np.ones((3, 301, 3))
    spacing, origin = (20, 1, 20), (-20, 0.5, -20)
    return bixel.Case.from_arrays(path, density=water, spacing_mm=spacing, origin_mm=origin, grid_mm=spacing)


def on_axis(tank, machine, side, ssd, depths):
    beams = {"gantry": [0], "isocentre_mm": [0, 1000 - ssd, 0], "beamlet_mm": 10, "machine": str(machine)}
    dose = bixel.calculate(tank, beams, [np.ones((side // 10,) * 2)])
    return np.interp(depths, np.arange(301) + 0.5, dose[1, :, 1])


def test_published_fields_that_were_not_given_are_predicted(golden, tank, tmp_path):
    done = bixel.commission(golden, tmp_path / "linac.toml", energy_mv=6, **AT_MAXIMUM)
    assert (nominal_energy_mv(str(done.machine)), is_unflattened(str(done.machine))) == (6, False)
    assert on_axis(tank, done.machine, 100, 1000, np.arange(40)).max() == pytest.approx(1, abs=0.002)
    for side in (40, 60, 200):
        curve = on_axis(tank, done.machine, side, 1000, published.DEPTHS_MM)
        assert (100 * curve / curve.max())[1:] == pytest.approx(published.PERCENT_DEPTH_DOSE[side][1:], abs=1)
    outputs = {side: on_axis(tank, done.machine, side, 950, 50) for side in published.OUTPUT_FACTORS}
    assert {side: dose / outputs[100] for side, dose in outputs.items()} == pytest.approx(
        published.OUTPUT_FACTORS, rel=0.01
    )


@pytest.mark.parametrize(
    ("setup", "depth", "ssd", "side"), [("SAD", 100, 900, 100), ("ssd", "50", 1000, 100), (800, 50, 800, 60)]
)
def test_the_calibration_holds_in_its_own_set_up(golden, tank, tmp_path, setup, depth, ssd, side):
    done = bixel.commission(golden, tmp_path / "m.toml", setup=setup, depth_mm=depth, cgy_per_mu=0.8, field_mm=side)
    assert on_axis(tank, done.machine, side, ssd, float(depth)) == pytest.approx(0.8, rel=0.002)


def test_electrons_in_wide_fields_do_not_spoil_a_calibration_at_the_maximum(tank, tmp_path):
    percents = published.PERCENT_DEPTH_DOSE_15MV
    heading = ["Depth (mm)", *(f"{side} x {side} mm" for side in percents)]
    write(tmp_path / "15.csv", heading, *zip(published.DEPTHS_MM, *percents.values(), strict=True))
    machine = bixel.commission(tmp_path / "15.csv", tmp_path / "m.toml", **AT_MAXIMUM).machine
    assert 100 * on_axis(tank, machine, 100, 1000, published.DEPTHS_MM[3:]) == pytest.approx(percents[100][3:], abs=0.7)


def test_the_50_mm_field_of_monte_carlo_is_predicted_from_the_other_two(data, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    benchmark, folder = importlib.import_module("benchmarks.commissioning"), data / "monte-carlo"
    curves = list(benchmark.prediction(folder, tmp_path, benchmark.commissioned(folder, tmp_path).machine))
    assert [len(places) for _, places, *_ in curves] == [114, 50, 50]
    for _, _, theirs, ours, close in curves:
        assert (close | (abs(ours - theirs) <= 2)).all()


@pytest.mark.parametrize(("slope", "unflattened"), [(-0.0022, True), (0.0003, False)])
def test_the_fluence_off_the_axis_is_fitted(golden, tank, tmp_path, slope, unflattened):
    """A cone and a pair of horns, which a field half as wide must then show too."""
    x = np.arange(-170, 171, 2.0)
    profile = (1 + slope * np.hypot(x / 1.015, 10)) * (0.03 + 0.97 * special.ndtr((152.25 - abs(x)) / 3))
    write(tmp_path / "wide.csv", ["30x30 cm; d = 1.5 cm; SSD 100"], ["x (mm)", "dose"], *zip(x, profile, strict=True))
    done = bixel.commission([golden / "pdd.csv", tmp_path / "wide.csv"], tmp_path / "m.toml", **AT_MAXIMUM)
    assert done.unflattened == is_unflattened(str(done.machine)) == unflattened
    water, spacing = np.ones((3, 10, 31)), (10, 2, 10)
    case = bixel.Case.from_arrays(
        tmp_path / "t.zarr", density=water, spacing_mm=spacing, origin_mm=(-10, 1, -150), grid_mm=spacing
    )
    beams = {"gantry": [0], "isocentre_mm": [0, 0, 0], "beamlet_mm": 10, "machine": str(done.machine)}
    dose = bixel.calculate(case, beams, [np.ones((16, 16))])[1, 7, 15:21]
    assert dose / dose[0] == pytest.approx(np.interp(np.arange(0, 51, 10), x, profile) / profile[85], abs=0.015)


def test_gaps_and_a_poor_fit_are_warned_of(golden, tmp_path):
    write(
        tmp_path / "of.csv",
        ["Depth 50 mm"],
        ["Field (mm)", "Output"],
        (30, 0.9),
        (40, 0.7),
        (100, 1),
        (110, 0.8),
        (300, 1.1),
    )
    with pytest.warns(bixel.InputWarning) as caught:
        done = bixel.commission(
            [golden / "pdd.csv", tmp_path / "of.csv"], tmp_path / "m.toml", setup="sad", depth_mm=100
        )
    assert [str(own.message) for own in caught] == done.warnings
    for words in ("no profiles", "--unflattened", "about 1 is usual", "fit is poor"):
        assert any(words in text for text in done.warnings)
    assert done.agreement[0].curve.startswith("Output factors")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"setup": "iso"}, "'ssd', 'sad' or an SSD"),
        ({"setup": 100}, "from 400"),
        ({"depth_mm": 1.5}, "'max' or a number"),
        ({"depth_mm": 5}, "build-up"),
        ({"cgy_per_mu": 0.01}, "cGy per MU"),
        ({"cgy_per_mu": float("nan")}, "cGy per MU"),
        ({"field_mm": 10}, "side in mm"),
        ({"absolute": True}, "not absolute"),
        ({"output": "m.html"}, "ends in .toml"),
        ({"output": "old.toml"}, "--overwrite"),
        ({"measurements": "gone.csv"}, "Cannot read gone.csv"),
        ({"measurements": []}, "Name the files"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(golden, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.html").write_text("mine")
    with pytest.raises(bixel.InputError, match=message):
        bixel.commission(**{"measurements": golden, **AT_MAXIMUM, **options})
    assert [path.name for path in tmp_path.iterdir()] == ["old.html"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bixel_machine = 1", "bixel_machine = 2", "Upgrade"),
        ("sad_mm", "sad", "Did you mean 'sad_mm'"),
        ("sad_mm = 1000.0", "sad_mm = 100", "sad_mm must be .* 300"),
        pytest.param("1000.0", "9" * 4400, "not valid TOML", id="beyond reading"),
        ("softening = 0.0", "softening = 0.001", "softening needs off_axis_mm"),
        ("sad_mm = 1000.0", "", "sad_mm is missing"),
        ("weights = [", "weights = [[1],", "weights must be"),
        ("softening = 0.0", "off_axis_mm = [0, 20, 10]", "does not rise"),
        ("betas = [", "betas = ", "not valid TOML"),
    ],
)
def test_a_damaged_machine_file_is_refused(tmp_path, old, new, message):
    text = (
        "bixel_machine = 1\nsad_mm = 1000.0\nattenuation = 0.005\nbetas = [0.3, 0.02, 0.003]\npenumbra_mm = 5\n"
        "widths_mm = [0, 9]\nweights = [[1, 0], [0, 0.1], [0, 0.1]]\nsoftening = 0.0\n"
    )
    (tmp_path / "good.toml").write_text(text, encoding="utf-8-sig")
    assert load_machine(str(tmp_path / "good.toml")).penumbra_mm == 5
    (tmp_path / "bad.toml").write_text(text.replace(old, new))
    with pytest.raises(bixel.InputError, match=message):
        load_machine(str(tmp_path / "bad.toml"))


@pytest.mark.slow
def test_the_command_writes_a_page_and_a_machine_that_plans(golden, tmp_path):
    machine = tmp_path / "<b>6 MV & co.toml"
    options = "--setup", "sad", "--depth-mm", "100", "--cgy-per-mu", "0.8", "--output", machine
    done = subprocess.run(
        [sys.executable, "-m", "bixel", "commission", golden, *options], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Depth dose, 30 × 30 mm" in done.stdout
    with chromium() as driver:
        driver.get(page := machine.with_suffix(".html").as_uri())
        assert driver.find_element("tag name", "h1").text == "<b>6 MV & co"
        assert len(driver.find_elements("css selector", "#errors tbody tr")) == 5
        assert len(driver.find_elements("css selector", ".chart:has(.paths path)")) == 6
        assert (console_errors(driver), set(requests(driver)) - {page}) == ([], set())
    job = {"case": "phantom:c-shape", "grid_mm": 10, "beams": {"machine": str(machine)}, "output": tmp_path / "run"}
    assert bixel.run(job).summary["status"] == "done"
