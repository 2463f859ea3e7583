"""Metal in a CT: its density, and the warnings where that cannot be told."""

import warnings

import dicom_files
import nibabel
import numpy as np
import pytest
from dicom_files import density_at

import bixel

STEEL = 7.9 * (26 / 55.85) / (10 / 18.015)  # iron's electrons in a volume, over water's
TABLE = [(-1000, 0), (0, 1), (3000, 2.5)]


def implanted(top):
    def anatomy(x, y, z):
        return np.where((abs(x) < 8) & (abs(y) < 8), top, dicom_files.hounsfield(x, y, z))

    return anatomy


def imported(folder, kind, top, **options):
    x, y = np.meshgrid(dicom_files.X, dicom_files.Y)
    hu = np.array([implanted(top)(x, y, z) for z in dicom_files.Z], dtype=np.int16)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        if kind == "arrays":
            case = bixel.Case.from_arrays(folder / "case", hu=hu, spacing_mm=(3, 2.5, 2), origin_mm=(-18, -45, -49))
        else:
            if kind == "dicom":
                dicom_files.write(folder / "in", dicom_files.ct(anatomy=implanted(top)))
            else:
                (folder / "in").mkdir()
                affine = np.array([[-2, 0, 0, 49], [0, -2.5, 0, 45], [0, 0, 3, -18], [0, 0, 0, 1]])
                nibabel.save(nibabel.Nifti1Image(hu.T, affine), folder / "in" / "ct.nii")
            case = bixel.import_case(folder / "in", folder / "case", **options)
    notes = [note for note in case.notes if "metal" in note]
    assert set(notes) <= {str(warning.message) for warning in said}
    return density_at(case, 0, 0, 0), notes


@pytest.mark.parametrize("kind", ["dicom", "nifti", "arrays"])
def test_steel_is_as_dense_as_steel(tmp_path, kind):
    assert imported(tmp_path, kind, 11_500) == (pytest.approx(STEEL, rel=0.05), [])


@pytest.mark.parametrize(("top", "density"), [(6310, 3.7), (8000, 3.7), (8420, 3.7), (12_000, 6.8), (13_568, 6.8)])
def test_a_metal_keeps_its_density_at_any_tube_voltage(tmp_path, top, density):
    assert imported(tmp_path, "arrays", top) == (pytest.approx(density, rel=0.04), [])


@pytest.mark.parametrize(("top", "density"), [(5200, 3.7), (11_400, 6.8)])
def test_an_exported_ct_keeps_the_scale_that_it_was_written_with(tmp_path, top, density):
    slices = dicom_files.ct(anatomy=implanted(top))
    for one in slices:
        one.Manufacturer = "Bixel"
    dicom_files.write(tmp_path / "in", slices)
    with warnings.catch_warnings(action="ignore"):
        case = bixel.import_case(tmp_path / "in", tmp_path / "case")
    assert density_at(case, 0, 0, 0) == pytest.approx(density)


@pytest.mark.parametrize(("kind", "top"), [("dicom", 3071), ("nifti", 2976), ("arrays", 32_767)])
def test_a_clipped_ct_is_told(tmp_path, kind, top):
    (note,) = imported(tmp_path, kind, top)[1]
    assert "clipped" in note and f"{8 * 7 * 13} voxels" in note and f"{top:,} HU" in note


@pytest.mark.parametrize(("ceiling", "count"), [(None, 0), (9000, 1)])
def test_noisy_metal_is_clipped_only_if_it_piles_up(tmp_path, ceiling, count):
    hu = np.random.default_rng(0).normal(9000, 500, (12, 12, 12)).round().clip(0, ceiling)
    with warnings.catch_warnings(action="ignore"):
        assert len(bixel.Case.from_arrays(tmp_path / "case", hu=hu, spacing_mm=3).notes) == count


@pytest.mark.parametrize("kind", ["dicom", "nifti"])
def test_a_table_that_ends_below_the_ct_is_told(tmp_path, kind):
    density, (note,) = imported(tmp_path, kind, 9000, density_table=TABLE)
    assert density == pytest.approx(2.5) and "ends at 3,000 HU" in note and "9,000 HU" in note
