"""The directions from which a beam may come: no collision, and no ray that enters through a cut end of the CT."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.store.case import Case
from bixel.pipeline.job.search_table import Clearance
from bixel.workers.tasks.beams import BeamSpec, Optics, anatomy_of, machine_of, target_points

STEP = 5  # degrees between the directions at which `couch_range` is tabulated
SAMPLED_POINTS = 400
TISSUE = 0.2


def may_collide(gantry: float, couch: float, clearance: Clearance) -> bool:
    couch = (couch + 180) % 360 - 180
    tilt = np.degrees(np.arcsin(abs(beam_axes(gantry, couch)[2, 2])))
    below = abs((gantry + 180) % 360 - 180) > 90 + 1e-6
    return bool(tilt > clearance.max_tilt + 1e-6 or (below and abs(couch) > clearance.max_couch_below))


@dataclass(frozen=True, eq=False)
class Directions:
    case: Case
    optics: Optics
    clearance: Clearance

    def allowed(self, gantry: float, couch: float) -> bool:
        """A coplanar beam always is."""
        return not couch % 360 or not (
            may_collide(gantry, couch, self.clearance) or self.enters_through_an_end(gantry, couch)
        )

    @cached_property
    def _points(self) -> Floats:
        points = target_points(anatomy_of(self.case.path, self.case.id), self.optics.targets)
        ends = np.argsort(points[:, 2])[np.linspace(0, len(points) - 1, SAMPLED_POINTS).astype(int)]
        return np.asarray(points[ends], dtype=np.float64)

    def enters_through_an_end(self, gantry: float, couch: float) -> bool:
        """Whether a ray to the target crosses tissue in the first or the last slice. What lies beyond is not known."""
        image, points = self.case.image, self._points
        assert image is not None
        view = anatomy_of(self.case.path, self.case.id).view(
            BeamSpec(gantry, couch, 0, self.optics), machine_of(self.optics)
        )
        source, grid = view.source_mm, image.grid
        for end, outward in ((0, -1), (-1, 1)):
            wall = grid.axis_mm(0)[end] + outward * grid.spacing_mm[0] / 2
            if outward * (source[2] - wall) > 0:
                crossing = points + (source - points) * ((wall - points[:, 2]) / (source[2] - points[:, 2]))[:, None]
                cells = np.rint((crossing[:, 1::-1] - grid.origin_mm[1:]) / grid.spacing_mm[1:]).astype(int)
                y, x = cells[((cells >= 0) & (cells < grid.shape[1:])).all(axis=1)].T
                if (image.density[end, y, x] > TISSUE).any():
                    return True
        return False

    @cached_property
    def _reach(self) -> Floats:
        """How far the couch may turn each way, at every STEP of the gantry and out to its neighbours."""
        reach = np.zeros((2, 360 // STEP))
        for side, sign in enumerate((-1, 1)):
            for place in range(reach.shape[1]):
                while reach[side, place] < 90 and self.allowed(STEP * place, sign * (reach[side, place] + STEP)):
                    reach[side, place] += STEP
        narrowed: Floats = np.min([np.roll(reach, shift, axis=1) for shift in (-1, 0, 1)], axis=0)
        return narrowed

    def couch_range(self, gantry: float) -> tuple[float, float]:
        """The allowed couch angles about 0. They change continuously with the gantry angle."""
        back, on = (float(np.interp(gantry, np.arange(0, 360, STEP), reach, period=360)) for reach in self._reach)
        return -back, on
