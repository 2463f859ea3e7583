import os
from dataclasses import replace

import depth_doses as published
import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.ndimage import gaussian_filter1d

from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.linac.machines import is_built_in, load_machine, nominal_energy_mv

LATTICE = np.arange(-400, 401) * 0.5
DEPTHS = np.arange(0, 300.5, 0.5)


def doses(machine, side, depths, distance=None, offset=0.0):
    """The model in water, summed cell by cell, `offset` off the axis in the isocentre plane.

    The points lie at `distance` from the source, or else under the published SSD.
    """
    sigma = machine.penumbra_mm / np.sqrt(8 * np.log(2)) / 0.5
    across, along = (
        gaussian_filter1d(np.clip((side / 2 - abs(LATTICE + shift)) / 0.5 + 0.5, 0, 1), sigma) for shift in (offset, 0)
    )
    radii = np.hypot(LATTICE[:, None], LATTICE)
    total, m = 0, machine.attenuation
    for beta, skin, mm, kernel in zip(machine.betas, machine.skin, machine.skin_mm, machine.kernels[-1], strict=True):
        lateral = 0.25 * across @ np.interp(radii, machine.radii_mm, kernel, right=0) @ along
        total += lateral * (
            beta / (beta - m) * (np.exp(-m * depths) - np.exp(-beta * depths)) + skin * np.exp(-depths / mm)
        )
    return total * (machine.sad_mm / (distance or published.SSD_MM + depths)) ** 2


@pytest.mark.parametrize("side", published.PERCENT_DEPTH_DOSE)
def test_depth_doses_match_the_published_ones(side):
    curve = doses(load_machine("6MV"), side, DEPTHS)
    errors = np.interp(published.DEPTHS_MM, DEPTHS, 100 * curve / curve.max()) - published.PERCENT_DEPTH_DOSE[side]
    assert abs(errors).max() < 1.1
    assert published.DMAX_MM[0] <= DEPTHS[curve.argmax()] <= published.DMAX_MM[1] + 0.5


def test_output_factors_match_the_published_ones():
    outputs = {
        side: doses(load_machine("6MV"), side, published.OUTPUT_DEPTH_MM, 1000) for side in published.OUTPUT_FACTORS
    }
    factors = {side: output / outputs[100] for side, output in outputs.items()}
    assert factors == pytest.approx(published.OUTPUT_FACTORS, abs=0.005)


def test_the_profile_matches_the_published_one():
    depth, places = published.PROFILE_DEPTH_MM, np.array([0, *published.PROFILE_PERCENT])
    scale = 1000 / (published.SSD_MM + depth)
    profile = np.array([doses(load_machine("6MV"), 100, depth, offset=place * scale) for place in places])
    percent = 100 * profile / profile[0]
    assert percent[1:] == pytest.approx(list(published.PROFILE_PERCENT.values()), abs=2.5)
    at_80, at_20 = np.interp([80, 20], percent[::-1], places[::-1])
    assert at_20 - at_80 == pytest.approx(published.PENUMBRA_80_20_MM, abs=0.3)


@pytest.mark.parametrize(
    ("name", "table"),
    [("6MV", published.SKIN_PERCENT), ("15MV", published.SKIN_PERCENT_15MV), ("6MV-FFF", published.SKIN_PERCENT_FFF)],
)
def test_the_skin_gets_the_published_dose(name, table):
    for side, percent in table.items():
        curve = doses(load_machine(name), side, DEPTHS)
        assert np.interp(published.SKIN_DEPTHS_MM, DEPTHS, 100 * curve / curve.max()) == pytest.approx(percent, abs=4.5)


@pytest.mark.parametrize(("side", "from_mm"), [(30, 10), (100, 10), (300, 15)])
def test_15_mv_depth_doses_match_the_published_ones(side, from_mm):
    depths, percent = np.array(published.DEPTHS_MM), np.array(published.PERCENT_DEPTH_DOSE_15MV[side])
    curve, anchor = doses(load_machine("15MV"), side, depths), depths == published.OUTPUT_DEPTH_MM
    errors = curve * percent[anchor] / curve[anchor] - percent
    assert abs(errors[depths >= from_mm]).max() < 0.7


def test_15_mv_output_factors_and_profile_match_the_published_ones():
    machine, factors, profile = load_machine("15MV"), published.OUTPUT_FACTORS_15MV, published.PROFILE_PERCENT_15MV
    outputs = {side: doses(machine, side, published.OUTPUT_DEPTH_MM, 1000) for side in factors}
    assert {side: output / outputs[100] for side, output in outputs.items()} == pytest.approx(factors, abs=0.003)
    across = {place: doses(machine, 60, 30, offset=place / 1.03) for place in (0, *profile)}
    assert {place: 100 * across[place] / across[0] for place in profile} == pytest.approx(profile, abs=2.3)


def test_built_in_machines_are_told_apart_by_name():
    assert is_built_in("15 mv")
    assert load_machine("15 mv").key != load_machine("6MV").key
    assert [nominal_energy_mv(name) for name in ("6MV", "15 mv", "15MV.mat")] == [6, 15, None]


@pytest.mark.parametrize("name", ["6MV", "15MV"])
def test_unit_fluence_gives_one_gray(name):
    assert doses(load_machine(name), 100, DEPTHS, 1000).max() == pytest.approx(1, abs=2e-4)


def test_the_built_in_machine_is_shared_and_cannot_be_changed():
    assert load_machine(" 6 mv") is load_machine("6MV")
    with pytest.raises(ValueError, match="read-only"):
        load_machine("6MV").kernels[0, 0, 0] = 0


def test_both_programs_files_give_the_same_kernels(data):
    old, new = (data / "matrad" / f"photons_Generic_{program}.mat" for program in ("matRad", "pyRadPlan"))
    machine = load_machine(str(old))
    assert machine.key == load_machine(str(new)).key
    table = loadmat(new, simplify_cells=True)["machine"]["data"]["kernel"][400]
    assert machine.ssds_mm[400] == table["SSD"]
    np.testing.assert_array_equal(machine.kernels[400], [table[f"kernel{k}"] for k in (1, 2, 3)])
    assert (machine.sad_mm, machine.attenuation, machine.penumbra_mm) == (1000, 0.005066, 5)
    assert machine.betas == (0.3252, 0.016, 0.0051)


def write_machine(path, scale=1.0, version=2, mode="photons", **changes):
    """The built-in machine in matRad's layout. A change to None leaves that field out."""
    machine = load_machine("6MV")
    data = {
        "m": machine.attenuation,
        "betas": machine.betas,
        "penumbraFWHMatIso": machine.penumbra_mm,
        "kernelPos": machine.radii_mm,
        "kernel": {"SSD": 1000} | {f"kernel{k + 1}": scale * machine.kernels[0, k] for k in range(3)},
    } | changes
    data = {key: value for key, value in data.items() if value is not None}
    record = {"meta": {"radiationMode": mode, "SAD": 1000}, "data": data} | ({"version": version} if version else {})
    savemat(path, {"machine": record})
    return str(path)


@pytest.mark.parametrize(("scale", "version"), [(1, 2), (0.25, 1), (0.25, None)])
def test_either_unit_reads_back(tmp_path, scale, version):
    skinless = replace(load_machine("6MV"), skin=(), skin_mm=())
    assert load_machine(write_machine(tmp_path / "m.mat", scale, version)).key == skinless.key


@pytest.mark.parametrize(("scale", "version", "output"), [(1, None, "3.98 Gy"), (0.25, 2, "0.249 Gy")])
def test_a_mislabelled_unit_is_warned_of(tmp_path, scale, version, output):
    with pytest.warns(InputWarning, match=output):
        load_machine(write_machine(tmp_path / "m.mat", scale, version))


def test_older_layouts_are_read(tmp_path):
    path = write_machine(tmp_path / "m.mat", betas=None, beta=[0.3, 0.02, 0.004], penumbraFWHMatIso=None)
    assert (load_machine(path).betas, load_machine(path).penumbra_mm) == ((0.3, 0.02, 0.004), 5)


def test_a_file_is_read_again_only_once_it_changes(tmp_path):
    path = write_machine(tmp_path / "m.mat")
    os.utime(path, (0, 0))  # the clock may not tick between the two writes
    assert load_machine(path) is load_machine(path)
    assert load_machine(write_machine(path, m=0.004)).attenuation == 0.004


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mode": "protons"}, "for protons"),
        ({"kernel": None}, "no pencil-beam kernels"),
        ({"kernel": {"SSD": 1000}}, "kernel1 is missing"),
        ({"kernel": {"SSD": 1000, "kernel4": 0}}, "more than three"),
        ({"kernelPos": [0, 1, 2]}, "401 values in place of 3"),
        ({"kernelPos": [0, 2, 1]}, "does not rise"),
        ({"m": "six"}, "m holds"),
        ({"m": -1}, "must be positive"),
        ({"m": 0.016}, "differ from m"),
        ({"scale": np.nan}, "finite"),
        ({"scale": 0}, "no dose"),
    ],
)
def test_a_faulty_machine_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load_machine(write_machine(tmp_path / "m.mat", **changes))


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "m.mat"
    for name in (str(path), str(tmp_path), "10MV", "", "a\0b"):
        with pytest.raises(InputError, match="neither built in"):
            load_machine(name)
    write_machine(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="truncated"):
        load_machine(str(path))
    savemat(path, {"ct": 1})
    with pytest.raises(InputError, match="no matRad machine"):
        load_machine(str(path))
