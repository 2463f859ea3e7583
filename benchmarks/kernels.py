"""How fast a dose pass and a gradient pass stream a matrix, against the memory bandwidth; and their instructions."""

import argparse
import os
import re
import tempfile

os.environ["NUMBA_CACHE_DIR"] = (scratch := tempfile.TemporaryDirectory()).name  # cached code cannot be inspected

import numba
import numpy as np
from dask.system import CPU_COUNT

from benchmarks.common import print_hardware, print_table, timed
from bixel.datasets.store.blocks import LANES, Blocks
from bixel.workers.matrices import kernels
from bixel.workers.matrices.block_matrix import BlockMatrix
from bixel.workers.threads import in_threads

BEAMS, BEAMLETS, ROW_BLOCKS, BLOCKS_A_ROW = 9, 320, 40_000, 80  # 1 GB, far past any cache, and otherwise like TG-119


@numba.njit(nogil=True)
def read_all(words):
    """Four streams at once: a single one leaves a third of the bandwidth unused."""
    total, (a, b, c, d) = 0, words[: len(words) // 4 * 4].reshape(4, -1)
    for i in range(len(a)):
        total ^= a[i] ^ b[i] ^ c[i] ^ d[i]
    return total


def random_beam(random):
    first = random.integers(0, BEAMLETS - BLOCKS_A_ROW, (ROW_BLOCKS, 1))
    indices = (first + np.arange(BLOCKS_A_ROW)).astype(np.int32).ravel()
    data = random.integers(0, 65536, (len(indices), LANES), dtype=np.uint16)
    return Blocks(np.arange(0, len(indices) + 1, BLOCKS_A_ROW, dtype=np.int32), indices, data, BEAMLETS, 1e-5)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_hardware()
    random = np.random.default_rng(0)
    beams = [random_beam(random) for _ in range(BEAMS)]
    size, rows = sum(beam.nbytes for beam in beams), []
    words = np.ones(size // 8, dtype=np.int64)
    x, y = random.random(BEAMS * BEAMLETS), random.random(LANES * ROW_BLOCKS)
    for threads in sorted({1, CPU_COUNT}):
        matrix = BlockMatrix(beams, threads)
        passes = (
            (in_threads, read_all, np.array_split(words, threads), threads),
            (matrix.dose, x),
            (matrix.gradient, y),
        )
        read, dose, gradient = size / np.min([[timed(*call)[0] for call in passes] for _ in range(8)], axis=0) / 1e9
        rows.append(
            [threads, f"{read:.1f} GB/s", *(f"{rate:.1f} GB/s ({rate / read:.0%})" for rate in (dose, gradient))]
        )
    print_table(["threads", "reading memory", "dose pass", "gradient pass"], rows)
    for kernel in (kernels.add_dose, kernels.add_gradient):
        registers = re.findall(r"vfmadd\d+ps.*%([xyz]mm)", kernel.inspect_asm(kernel.signatures[0]))
        print(f"{kernel.__name__} multiplies and adds in {', '.join(sorted(set(registers))) or 'no vectors'}.")


if __name__ == "__main__":
    main()
