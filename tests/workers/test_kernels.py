import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from llvmlite import binding
from problems import penalties, slab
from scipy import sparse

from bixel.datasets.store.blocks import Blocks, padded
from bixel.solvers.limits.limit import Limit
from bixel.solvers.objective import Objective
from bixel.solvers.terms import Penalty, VoxelTerm
from bixel.workers import resident
from bixel.workers.matrices import block_matrix
from bixel.workers.matrices.block_matrix import BlockMatrix

BEAM = st.tuples(st.integers(1, 70), st.sampled_from([0, 0.05, 0.5, 1]), st.sampled_from([np.float32, np.uint16]))


@pytest.fixture(scope="module", autouse=True)
def threads_for_small_matrices():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block_matrix, "BLOCKS_PER_THREAD", 1)
        yield


def random_beam(rng, row_blocks, beamlets, fill, kind):
    """Blocks, and the same as a float64 SciPy matrix. About a third of the row blocks are empty."""
    present = (rng.random((row_blocks, beamlets)) < fill) & (rng.random((row_blocks, 1)) < 0.7)
    indptr, indices = np.r_[0, present.sum(axis=1).cumsum()].astype(np.int32), present.nonzero()[1].astype(np.int32)
    data = (np.clip(rng.uniform(-0.2, 1.2, (len(indices), 16)), 0, 1) * 65535).astype(kind)
    scale = rng.uniform(0.5, 2) / 65535
    values = scale * data.astype(np.float64)[:, :, None]
    oracle = sparse.bsr_array((values, indices, indptr), shape=(16 * row_blocks, beamlets)).tocsr()
    return Blocks(indptr, indices, data, beamlets, scale), oracle


def assert_product(found, matrix, vector):
    """Rounding errors scale with the sum of the magnitudes, so a row of zeros must give exactly zero."""
    assert (abs(found - matrix @ vector) <= 3e-6 * (matrix @ abs(vector))).all()


@given(st.integers(0, 2**32), st.integers(1, 40), st.lists(BEAM, min_size=1, max_size=4), st.integers(1, 5))
def test_products_match_scipy(seed, row_blocks, shapes, threads):
    rng = np.random.default_rng(seed)
    beams, oracles = zip(*(random_beam(rng, row_blocks, *shape) for shape in shapes), strict=True)
    matrix, oracle = BlockMatrix(beams, threads), sparse.hstack(oracles, format="csr")
    x, y = (rng.normal(size=size) * (rng.random(size) < rng.choice([0.05, 0.5, 1])) for size in oracle.shape[::-1])
    assert_product(matrix.dose(x), oracle, x)
    assert_product(matrix.gradient(y), oracle.T, y)
    assert_product(matrix.gradient(y, squared=True), oracle.power(2).T, y)


@pytest.mark.parametrize("size", [0, 1e-60, 1e60])
def test_voxel_weights_may_lie_outside_single_precision(size):
    rng = np.random.default_rng(0)
    beam, oracle = random_beam(rng, 9, 20, 0.5, np.uint16)
    y = size * rng.normal(size=oracle.shape[0])
    assert_product(BlockMatrix([beam]).gradient(y), oracle.T, y)


@pytest.mark.parametrize("kind", [np.float32, np.uint16])
@pytest.mark.parametrize("shape", [(20_000, 2), (2, 20_000)], ids=["tall", "wide"])
def test_long_sums_keep_their_accuracy(shape, kind):
    beam, oracle = random_beam(np.random.default_rng(0), *shape, 1, kind)
    matrix, x, y = BlockMatrix([beam]), np.full(oracle.shape[1], 0.1), np.full(oracle.shape[0], 0.1)
    assert oracle.nnz
    np.testing.assert_allclose(matrix.dose(x), oracle @ x, rtol=1e-4)  # summed in single precision
    np.testing.assert_allclose(matrix.gradient(y), oracle.T @ y, rtol=1e-5)


def test_vectors_of_the_wrong_length_never_reach_the_kernels():
    matrix = BlockMatrix(slab().blocks())
    with pytest.raises(ValueError, match="beamlets"):
        matrix.dose(np.ones(matrix.beamlets - 1))
    with pytest.raises(ValueError, match="rows"):
        matrix.gradient(np.ones(matrix.rows - 1))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("share", [0, 0.8, 2], ids=["streamed", "partly streamed", "resident"])
def test_beams_give_the_same_wherever_they_are_kept(tmp_path, monkeypatch, share, threads):
    problem = slab()
    case = problem.case(tmp_path / "case.zarr")
    beams = resident.BeamSet(case.path, case.id, padded(len(case.order)), case.beams)
    monkeypatch.setattr(resident, "RESIDENT", type(resident.RESIDENT)())
    monkeypatch.setattr(resident, "room", lambda limit: share * beams.nbytes)
    matrix = resident.matrix_of(beams, threads)
    assert isinstance(matrix, resident.StreamedMatrix) == (share < 1)

    in_store = type(problem)(problem.matrices, {name: case.rows(v) for name, v in problem.structures.items()})
    x = np.random.default_rng(0).uniform(0, 25, beams.beamlets)
    value, gradient = matrix.evaluate(in_store.objective(penalties()), x)
    expected, expected_gradient = problem.reference(penalties())(x)
    assert_product(case.spread(matrix.dose(x)), problem.matrix, x)
    assert_product(matrix.gradient(np.ones(beams.rows), True), problem.matrix.power(2).T, np.ones(case.voxels))
    assert value == pytest.approx(expected, rel=1e-5)
    np.testing.assert_allclose(gradient, expected_gradient, atol=1e-5 * abs(expected_gradient).max())


@given(
    st.integers(0, 2**32), st.integers(1, 40), st.lists(BEAM, min_size=1, max_size=4), st.sampled_from([1, 50, 10**6])
)
def test_the_fused_pass_matches_scipy(seed, row_blocks, shapes, tile):
    rng = np.random.default_rng(seed)
    beams, oracles = zip(*(random_beam(rng, row_blocks, *shape) for shape in shapes), strict=True)
    oracle = sparse.hstack(oracles, format="csr")
    x, offset, gain = rng.random(oracle.shape[1]), rng.random(oracle.shape[0]), rng.uniform(1, 2)
    z = gain * (oracle @ x) + offset
    first, second = (np.unique(rng.choice(len(z), 20)) for _ in range(2))
    level, bounds = np.median(z), rng.uniform(0, z.max(), len(second))
    terms = VoxelTerm(first, Penalty(level, under=3, over=2), len(first)), Limit(second, -1, bounds, weight=0.5)
    y, short = np.zeros(len(z)), np.minimum(z[second] - bounds, 0)
    y[first] = np.where(z[first] > level, 2, 3) * (z[first] - level) / len(first)
    value = y[first] @ (z[first] - level) + 0.5 * short @ short
    y[second] += 0.5 * short
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block_matrix, "BLOCKS_PER_TILE", tile)
        patch.setattr(BlockMatrix, "dose", None)  # so that only the fused kernel can answer
        found = BlockMatrix(beams, 3).evaluate(Objective(terms, gain=gain, offset=offset), x)
    assert found[0] == pytest.approx(value, rel=1e-4, abs=1e-6)
    np.testing.assert_allclose(found[1], 2 * gain * oracle.T @ y, atol=1e-4 * z.max())


@given(st.integers(0, 2**32), st.lists(BEAM, min_size=1, max_size=3))
def test_rows_and_row_blocks_are_taken_exactly(seed, shapes):
    rng = np.random.default_rng(seed)
    beams, oracles = zip(*(random_beam(rng, 12, *shape) for shape in shapes), strict=True)
    oracle, rows, blocks = sparse.hstack(oracles).toarray(), rng.integers(0, 192, 30), rng.permutation(12)[:5]
    np.testing.assert_allclose(BlockMatrix(beams).take(rows), oracle[rows], rtol=1e-12)
    cut = BlockMatrix([beam.only(blocks) for beam in beams]).take(np.arange(80))
    np.testing.assert_allclose(cut, oracle.reshape(12, 16, -1)[blocks].reshape(80, -1), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.skipif("avx2" not in binding.get_host_cpu_features().flatten().replace("-avx2", ""), reason="needs AVX2")
def test_on_an_avx2_chip_the_kernels_are_vectorised_and_right(tmp_path):
    script = """
import re, sys
sys.path.append("../workers")
import hypothesis
hypothesis.settings.register_profile("compiling", deadline=None)
hypothesis.settings.load_profile("compiling")
import test_kernels
from bixel.workers.matrices import kernels
test_kernels.test_products_match_scipy()
for kernel in (kernels.add_dose, kernels.add_gradient):
    code = kernel.inspect_asm(kernel.signatures[0])
    assert re.search(r"vfmadd\\d+ps.*%ymm", code) and "%zmm" not in code
"""
    chip = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    ran = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[1] / "support",
        env=os.environ | chip,
        capture_output=True,
    )
    assert ran.returncode == 0, ran.stderr.decode()
