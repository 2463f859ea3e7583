"""All that Bixel asks of pyradmc, which is an extra. Its lengths are in cm, and its three axes are our arrays'."""

import threading
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pyradmc
import warp

from bixel.datasets.anatomy.grid import Floats, Image
from bixel.workers.monte_carlo.source import Particles

PHOTON, ELECTRON = 1, 2  # as in the IAEA's phase spaces
LEAST_MEV = 0.1  # of an electron that is followed. With pyradmc's 0.2, the dose in an air gap is 5% higher
CHUNK = 4096  # histories in flight. Their queues then stay in the processor's cache

warp.config.log_level = warp.LOG_WARNING
_LOADING = threading.Lock()


@dataclass(frozen=True, eq=False)
class _Drawn(pyradmc.Source):
    columns: dict[str, Any]
    most_mev: float

    @property
    def max_energy(self) -> float:
        return self.most_mev

    def emit(self, rng_state: object) -> NoReturn:
        raise NotImplementedError("Only pyradmc's reference engine asks for one particle at a time.")

    def sample_batch(self, seed: int, history_offset: int, n: int) -> dict[str, Any]:
        return {name: column[history_offset : history_offset + n] for name, column in self.columns.items()}


class Phantom:
    """Water, with an image's densities. Threads may share it."""

    def __init__(self, image: Image, most_mev: float) -> None:
        grid, water = image.grid, np.full(image.grid.shape, pyradmc.WATER, dtype=np.uint8)
        box: Any = [grid.shape, *(tuple(np.divide(own, 10).tolist()) for own in (grid.spacing_mm, grid.bounds_mm[0]))]
        voxels = pyradmc.VoxelGrid(box[0], box[1], image.density, water, box[2])
        sections = pyradmc.AnalyticCrossSections(voxels.max_density_by_material())
        self._engine = pyradmc.WarpEngine(voxels, sections, "cpu", CHUNK)
        self._scoring, self._most_mev = pyradmc.ScoringGrid.for_grid(voxels), most_mev
        with _LOADING:  # the first history compiles the kernels, and builds or reads the scattering tables
            self._engine.run(pyradmc.PencilBeamSource(most_mev, box[2], (0.0, 0.0, 1.0)), 1, 1, 0, ecut=LEAST_MEV)

    def dose(self, particles: Particles, seed: int) -> Floats:
        """In Gy a particle, as the mean over each voxel."""
        columns = {"energy": particles.mev, "weight": particles.weights}
        columns |= dict(zip(("z", "y", "x"), particles.starts_mm.T / 10, strict=True))
        columns |= dict(zip(("uz", "uy", "ux"), particles.directions.T, strict=True))
        singles: dict[str, Any] = {name: column.astype(np.float32) for name, column in columns.items()}
        source = _Drawn(singles | {"particle_type": np.where(particles.charged, ELECTRON, PHOTON)}, self._most_mev)
        found = self._engine.run(source, len(particles.mev), 1, seed, ecut=LEAST_MEV, scoring_grid=self._scoring)
        return np.asarray(found.dose * pyradmc.GY_PER_MEV_PER_G)
