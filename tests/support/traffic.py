"""Counts the bytes that pass through a process's Dask connections, at the sockets' side of its comm layer."""

import distributed
import numpy as np
from scipy import sparse

import bixel


def moved():
    """The bytes that this process has sent and received since the first call."""
    from tornado.iostream import IOStream

    def counted(plain):
        def move(stream, buffer):
            count = plain(stream, buffer)
            IOStream.moved += count or 0
            return count

        return move

    if not hasattr(IOStream, "moved"):
        IOStream.moved = 0
        IOStream.write_to_fd, IOStream.read_from_fd = counted(IOStream.write_to_fd), counted(IOStream.read_from_fd)
    return IOStream.moved


def traffic(client, folder, beamlets, rows=60_000, beams=16):
    """For one more evaluation: the float32 dose vectors through the busiest worker, and the bytes through the driver.

    Every voxel is penalised, so no working set shortens the vectors. The driver's process holds the scheduler too.
    """
    random = np.random.default_rng(0)
    matrices = [sparse.random_array((rows, beamlets), density=3 / beamlets, rng=random) for _ in range(beams)]
    case = bixel.Case.from_matrices(folder / f"{beamlets}.zarr", matrices, {"PTV": np.arange(rows)}, ["PTV"])
    job = {"case": case, "objective": [{"structure": "PTV", "dose": 50, "under": 1, "over": 1}]}
    distributed.protocol.pickle.cloudpickle.register_pickle_by_value(__import__(__name__))
    counts = []
    with bixel.Client(client) as planner:
        for iterations in (4, 4, 24):
            before = np.array([moved(), *client.run(moved).values()])
            solver = {"placement": "graph", "max_iterations": iterations, "tolerance": 0}
            evaluations = planner.submit(job | {"solver": solver}).result().summary["solver"]["evaluations"]
            counts.append([evaluations, *(np.array([moved(), *client.run(moved).values()]) - before)])
    evaluations, driver, *workers = np.subtract(counts[2], counts[1])
    return max(workers) / evaluations / (4 * rows), driver / evaluations
