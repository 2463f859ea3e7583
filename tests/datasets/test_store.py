"""The case store and the cache, through the public interface."""

import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from manual import recipe
from plans import STRUCTURES, VOXELS, contents, matrices, tiny_case
from scipy import sparse

import bixel
from bixel.datasets.store import writing
from bixel.datasets.store.sources import cache_folder, open_case


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return tiny_case(tmp_path_factory.mktemp("store") / "tiny.zarr", couch=10, couch_z=[0, 5, -5])


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original.path, tmp_path / "copy.zarr")


def test_a_moved_store_gives_back_what_went_in(store):
    case = bixel.Case.open(store)
    assert [(b.gantry, b.couch, b.couch_z) for b in case.beams] == [(0, 10, 0), (120, 10, 5), (240, 10, -5)]
    assert {name: list(rows) for name, rows in case.structures.items()} == {k: list(v) for k, v in STRUCTURES.items()}
    assert case.targets == ("PTV",) and case.voxel_cc is None
    for index, matrix in enumerate(matrices()):
        np.testing.assert_array_equal(case.matrix(index).toarray(), matrix.toarray())
    with pytest.raises(IndexError, match="holds 3"):
        case.matrix(3)


@pytest.mark.parametrize("rows", [1, 16, 17, 130])
def test_every_kind_of_matrix_keeps_float32_accuracy(tmp_path, rows):
    rng = np.random.default_rng(rows)
    dense = 10 ** rng.uniform(-20, 10, (rows, 5)) * (rng.random((rows, 5)) < 0.4)
    halves = sparse.coo_array(dense / 2)
    repeated = sparse.coo_array((np.tile(halves.data, 2), np.tile(halves.coords, 2)), shape=dense.shape)
    given = [dense, sparse.csc_matrix(dense), repeated, sparse.lil_array(dense), sparse.csr_array(dense.shape)]
    case = bixel.Case.from_matrices(tmp_path / "c.zarr", iter(given), {"T": [rows - 1]}, ["T"])
    for index, expected in enumerate([dense] * 4 + [0 * dense]):
        np.testing.assert_allclose(case.matrix(index).toarray(), expected, rtol=2e-7)


def test_structures_as_masks_sets_and_unsorted_lists(tmp_path):
    given = {"mask": np.isin(np.arange(VOXELS), [2, 9]), "set": {9, 2}, "list": [9, 2, 9], "floats": [2.0, 9.0]}
    case = tiny_case(tmp_path / "c.zarr", structures=given, targets="mask")
    assert [list(rows) for rows in case.structures.values()] == [[2, 9]] * 4


def test_scenarios_are_stored_beside_the_nominal_beams(tmp_path):
    case = tiny_case(tmp_path / "c.zarr", scenarios={"left": matrices(1)})
    assert len(case.beams) == 3
    for beam, matrix in zip([b for b in case.imported if b.scenario == "left"], matrices(1), strict=True):
        np.testing.assert_array_equal(case.matrix(beam).toarray(), matrix.toarray())


def test_a_beamlet_with_no_dose_makes_another_case(tmp_path):
    """Workers keep beams in memory under these names."""
    narrow, wide = np.ones((4, 2)), np.c_[np.ones((4, 2)), np.zeros(4)]
    a, b = (bixel.Case.from_matrices(tmp_path / f"{m.size}.zarr", [m], {"T": [0]}) for m in (narrow, wide))
    assert a.id != b.id and a.beams[0].key != b.beams[0].key


def spoiled(value):
    dense = [matrix.toarray().astype(np.float64) for matrix in matrices()]
    dense[1][12, 3] = value
    return [sparse.csc_array(matrix) for matrix in dense]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"matrices": spoiled(np.nan)}, "beam 1 has a NaN entry at row 12, column 3"),
        ({"matrices": spoiled(-1e-6)}, "beam 1 has a negative entry at row 12, column 3"),
        ({"matrices": spoiled(1e300)}, "infinite"),
        ({"scenarios": {"left": spoiled(np.nan)}}, "beam 1 of scenario 'left' has a NaN"),
        ({"scenarios": {"left": matrices()[:2]}}, "shapes of the nominal"),
        ({"matrices": matrices()[0]}, "must be a list"),
        ({"matrices": [*matrices()[:2], np.ones((3, 3))]}, "needs 75 rows"),
        ({"gantry": [0, 90]}, "each of the 3 matrices"),
        ({"targets": ["Unused"]}, "'Unused' is empty"),
        ({"targets": ["PVT "]}, "'PVT ' is not a structure"),
        ({"structures": {"PTV": [VOXELS]}}, "75 voxels, counted from 0"),
        ({"structures": {"PTV": [-1]}}, "from -1"),
        ({"structures": {"PTV": [0.5]}}, "whole row numbers"),
        ({"structures": {"PTV": [True, False]}}, "has 2 values"),
    ],
)
def test_bad_matrices_are_refused_and_leave_nothing(tmp_path, changes, message):
    with pytest.raises(bixel.InputError, match=message):
        tiny_case(tmp_path / "c.zarr", **changes)
    assert not list(tmp_path.iterdir())


def test_a_store_is_replaced_only_when_asked_and_only_whole(store, monkeypatch):
    before = contents(store.parent)
    with pytest.raises(bixel.InputError, match="exists already"):
        tiny_case(store, seed=1)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(writing, "write_beam", lambda *_: 1 / 0)
        tiny_case(store, seed=1, overwrite=True)
    assert contents(store.parent) == before
    assert (tiny_case(store, seed=1, overwrite=True).matrix(0) != matrices(1)[0]).nnz == 0
    assert list(store.parent.iterdir()) == [store]


def test_overwrite_never_removes_a_folder_of_other_files(tmp_path):
    (tmp_path / "thesis.txt").write_text("years of work")
    with pytest.raises(bixel.InputError, match="not a Bixel case"):
        tiny_case(tmp_path, overwrite=True)
    assert (tmp_path / "thesis.txt").exists()


def test_no_damaged_file_goes_unnoticed(store):
    def read():
        case = bixel.Case.open(store)
        return case.structures, [case.matrix(index) for index in range(3)]

    files = [path for path in store.rglob("*") if path.is_file() and path != store / "beams" / "zarr.json"]
    assert len(files) > 20
    for path in files:
        whole = path.read_bytes()
        for damaged in (None, whole[: len(whole) // 2], bytes([whole[0] ^ 1]) + whole[1:]):
            path.unlink() if damaged is None else path.write_bytes(damaged)
            with pytest.raises(bixel.InputError, match=re.escape(str(store))):
                read()
        path.write_bytes(whole)
    read()


@pytest.mark.parametrize("change", [{"scale": 2.0}, {"gantry": 1.0}, {"beamlets": 99}])
def test_a_changed_beam_description_is_noticed(store, change):
    path = store / "beams" / bixel.Case.open(store).beams[0].key / "zarr.json"
    metadata = json.loads(path.read_text())
    metadata["attributes"] |= change
    path.write_text(json.dumps(metadata))
    with pytest.raises(bixel.InputError, match="corrupt"):
        bixel.Case.open(store).matrix(0)


def test_the_cache_makes_one_store_for_each_source_and_grid(tmp_path, monkeypatch):
    monkeypatch.setenv("BIXEL_CACHE", str(tmp_path))
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(lambda _: open_case("phantom:c-shape", 12), range(2))
    assert [first.path] == [second.path] == list((tmp_path / "cases").iterdir())
    assert first.voxel_cc == pytest.approx(1.2**3)
    assert open_case("phantom:c-shape", 15).path != first.path
    monkeypatch.delenv("BIXEL_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache_folder() == tmp_path / "bixel"


def test_writing_out_the_default_grid_finds_the_same_store():
    """A run's job.toml does that, and must find the beams that the run computed."""
    case = open_case("phantom:c-shape")
    assert open_case("phantom:c-shape", case.grid.spacing_mm[::-1]).path == case.path


def test_the_documented_recipe_reads_a_beam_without_bixel(original):
    for beam, matrix in zip(original.beams, matrices(), strict=True):
        np.testing.assert_array_equal(recipe()(original.path, beam.key).toarray(), matrix.toarray())


def test_no_setting_of_zarrs_changes_a_store_and_zarr_reads_it(tmp_path):
    density = np.random.default_rng(0).uniform(0, 2, (3, 4, 5)).astype(np.float32)
    settings = {"default_zarr_format": 2, "array.order": "F", "array.target_shard_size_bytes": 64, "buffer": "none"}
    with zarr.config.set(settings):
        case = bixel.Case.from_arrays(tmp_path / "case", density=density, spacing_mm=3, masks={"A": density > 1})
        assert np.array_equal(case.image.density, density)
    group = zarr.open_group(case.path, mode="r", zarr_format=3)
    assert np.array_equal(group["density"][:], density)
    assert np.array_equal(group["structures"][:], np.flatnonzero(density > 1))
