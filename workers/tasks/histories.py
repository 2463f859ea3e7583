"""Monte Carlo's tasks: a batch of histories, and the true dose over the voxels that it scores."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Image, Indices, Singles, average_onto
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.workers.kept import Kept
from bixel.workers.monte_carlo.source import Source
from bixel.workers.tasks.beams import Anatomy, anatomy_of
from bixel.workers.tasks.forward import dosed_voxels, matter_of, point_doses

if TYPE_CHECKING:
    from bixel.workers.monte_carlo.transport import Phantom

# pyradmc has no vacuum. And in thinner air than this, a rare electron that stops would make a voxel's dose all noise.
AROUND, CAVITY = 1e-4, 0.01
# From a voxel's centre, in its sides. The mean over these is exact for a quadratic dose.
CORNERS = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / math.sqrt(12)
_PHANTOMS = Kept[tuple["Phantom", Indices]]()


def batch_dose(store: Path, case_id: str, sources: Sequence[Source], histories: int, seed: Sequence[int]) -> Singles:
    """The plan's whole dose in the `dosed_voxels`, as so many histories tell it."""
    anatomy, random = anatomy_of(store, case_id), np.random.default_rng(seed)
    dose, particles = np.zeros(len(dosed_voxels(anatomy)[0])), sum(source.particles for source in sources)
    for source in sources:
        key = anatomy, source.boluses, float(source.model.energies_mev[-1])
        phantom, places = _PHANTOMS.get(key) or _phantom(*key)
        _PHANTOMS.put(key, (phantom, places), 1, len(sources))
        drawn = source.drawn(math.ceil(histories * source.particles / particles), random)
        dose += source.particles * phantom.dose(drawn, int(random.integers(2**31))).ravel()[places]
    return dose.astype(np.float32)


def _phantom(anatomy: Anatomy, boluses: tuple[str, ...] | None, most_mev: float) -> tuple["Phantom", Indices]:
    """On the dose grid, cut or extended to the matter; and where the `dosed_voxels` lie in it."""
    from bixel.workers.monte_carlo.transport import Phantom

    image, grid = matter_of(anatomy, boluses), anatomy.grid
    steps = np.array(np.unravel_index(dosed_voxels(anatomy)[0], grid.shape))
    least, most = ((image.grid.bounds_mm - grid.bounds_mm[0]) / grid.spacing_mm).round(3)
    low = np.minimum(np.floor(least).astype(np.int64), steps.min(axis=1))
    high = np.maximum(np.ceil(most).astype(np.int64), steps.max(axis=1) + 1)
    box = grid.part(list(map(slice, low, high)))
    places = np.asarray(np.ravel_multi_index(tuple(steps - low[:, None]), box.shape))
    density = np.maximum(average_onto(image.density, image.grid, box), np.float32(AROUND), order="C")
    density.ravel()[places] = np.maximum(density.ravel()[places], CAVITY)
    return Phantom(Image(box, density), most_mev), places


def corner_dose(store: Path, case_id: str, maps: Sequence[FluenceMap], corner: Floats) -> Singles:
    """At one of the `CORNERS` in each of the `dosed_voxels`: the true dose times the density, and the density."""
    anatomy = anatomy_of(store, case_id)
    points = dosed_voxels(anatomy)[1] + (corner * anatomy.grid.spacing_mm[::-1]).astype(np.float32)
    steps = np.rint(anatomy.image.grid.steps_of(points)).astype(np.intp)
    places = np.ravel_multi_index(tuple(steps), anatomy.image.grid.shape, mode="clip")
    density = np.maximum(anatomy.image.density.ravel()[places], np.float32(CAVITY))
    return np.array([density * point_doses(store, case_id, maps, points), density])
