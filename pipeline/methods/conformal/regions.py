"""The regions of a conformal plan, the voxels that stand for them, and those voxels' bounds and importance: sections
4, 5 and 10 of Engel and Tabbert (2005)."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.distance import distance_from
from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.fall_off import row_mask
from bixel.pipeline.aims.prescription import is_organ
from bixel.pipeline.methods.conformal.table import ConformalTable
from bixel.solvers.conformal.wop import Voxels

REST = "rest"
IMPORTANCE = {"target": 20.0, "organ": 1.0, "rest": 1.0}
# A target's surface; an organ's; inside either, or near a target; the rest.
CHANCES = np.array([1, 1 / 2, 1 / 4, 1 / 16])
NEAR_MM = 20.0
ORGAN_SHARE = 0.2  # of the voxels that the targets may have
WHOLE_VOXELS = 50  # a region this small is taken whole, or a lens could get no voxel at all
SURFACE_FACTOR = 2.0


@dataclass(frozen=True, eq=False)
class Region:
    name: str
    kind: Literal["target", "organ", "rest"]
    importance: float
    rows: Indices
    lower: float = -np.inf
    upper: float = np.inf


def regions_of(case: Case, doses: dict[str, float], table: ConformalTable) -> list[Region]:
    """A partition: a voxel goes to the highest target, else to the most important organ, else to the rest."""
    if not doses:
        raise InputError("A conformal plan needs a dose. Give a prescription, such as prescription = { PTV = 60 }.")
    masks = {name: row_mask(case, name) for name in case.structures}
    given = {
        REST if name.casefold() == REST and name not in masks else case.structure_name(name): importance
        for name, importance in table.importance.items()
    }
    uppers = {case.structure_name(name): dose for name, dose in table.upper.items()}
    for name, dose in uppers.items():
        if dose < doses.get(name, np.inf):
            raise InputError(
                f"[search] upper gives {name!r} {dose:g} Gy. It must name a target, and be at least its dose."
            )
    taken, regions = np.zeros(len(case.order), dtype=bool), []
    for name, dose in sorted(doses.items(), key=lambda pair: -pair[1]):
        if not (importance := given.get(name, IMPORTANCE["target"])):
            raise InputError(f"The target {name!r} has the importance 0. Raise it, or take it out of the prescription.")
        regions.append(
            Region(name, "target", importance, np.flatnonzero(masks[name] & ~taken), dose, uppers.get(name, dose))
        )
        taken |= masks[name]
    in_target = taken.copy()
    others = [name for name in masks if name not in doses and masks[name].any()]
    bodies = [name for name in others if masks[name].sum() > len(taken) / 2 and not is_organ(masks[name], in_target)]
    others_with_volume = (name for name in others if masks[name].sum() > 1)  # not markers and points
    usual = {
        name: IMPORTANCE["organ"]
        for name in others_with_volume
        if is_organ(masks[name], in_target) and name not in case.targets
    }
    organs = usual | {name: given[name] for name in others if name in given and name not in bodies}
    for name, importance in sorted(organs.items(), key=lambda pair: -pair[1]):
        if importance:
            regions.append(Region(name, "organ", importance, np.flatnonzero(masks[name] & ~taken)))
            taken |= masks[name]
    rest = next((given[name] for name in (REST, *bodies) if name in given), IMPORTANCE["rest"])
    regions.append(Region("Rest of the body", "rest", rest, np.flatnonzero(~taken)))
    return [region for region in regions if len(region.rows)]


def surface(case: Case, rows: Indices) -> NDArray[np.bool_]:
    """Which of the rows' voxels share a face with one that is not among them."""
    shape = np.array(case.shape) + 2
    places = np.ravel_multi_index(
        tuple(step + 1 for step in np.unravel_index(case.order[rows], case.shape)), tuple(shape)
    )
    inside = np.zeros(shape.prod(), dtype=bool)
    inside[places] = True
    found: NDArray[np.bool_] = ~np.all(
        [inside[places + sign * step] for step in (1, shape[2], shape[1] * shape[2]) for sign in (-1, 1)], axis=0
    )
    return found


@dataclass(frozen=True, eq=False)
class Choice:
    """The voxels that the optimisation works on."""

    regions: list[Region]
    rows: Indices
    region: Indices  # of each
    on_surface: NDArray[np.bool_]

    def of_kind(self, kind: str) -> NDArray[np.bool_]:
        return np.array([region.kind == kind for region in self.regions])[self.region]

    def each(self, key: str) -> Floats:
        return np.array([getattr(region, key) for region in self.regions], dtype=np.float64)[self.region]

    def only(self, kept: NDArray[np.bool_]) -> "Choice":
        return replace(self, rows=self.rows[kept], region=self.region[kept], on_surface=self.on_surface[kept])


def choose_voxels(case: Case, regions: list[Region], most: int, seed: int) -> Choice:
    """By type, with the paper's chances. A region that would have more than its share is thinned evenly."""
    assert case.grid is not None
    random, parts = np.random.default_rng(seed), []
    targets = case.order[np.concatenate([region.rows for region in regions if region.kind == "target"])]
    for number, region in enumerate(regions):
        if region.kind == "rest":
            on_surface = np.zeros(len(region.rows), dtype=bool)
            types = np.where(distance_from(targets, case.grid, NEAR_MM)[case.order[region.rows]] < NEAR_MM, 2, 3)
        else:
            on_surface = surface(case, region.rows)
            types = np.where(on_surface, int(region.kind == "organ"), 2)
        share = most * (ORGAN_SHARE if region.kind == "organ" else 1)
        chosen = random.random(len(types)) < CHANCES[types] * min(1, share / CHANCES[types].sum())
        chosen |= len(types) <= WHOLE_VOXELS
        parts.append((region.rows[chosen], np.full(chosen.sum(), number), on_surface[chosen]))
    return Choice(regions, *map(np.concatenate, zip(*parts, strict=True)))


def voxel_bounds(points_mm: Floats, prescribed: Floats, doses: Floats) -> tuple[Floats, Floats]:
    """Each voxel's minimum and average bound, from fields × voxels. `prescribed` is −∞ outside the targets.

    A field is scaled until it covers the voxel's neighbours: the nearest target voxel of each slice.
    """
    from scipy.spatial import KDTree

    in_target = np.flatnonzero(prescribed > 0)
    needed = np.zeros(doses.shape[::-1])
    for z in np.unique(points_mm[in_target, 2]):
        here = in_target[points_mm[in_target, 2] == z]
        # A voxel on the skin can be out of a field's reach, and must not make its weight infinite.
        reached = np.maximum(doses[:, here], 0.2 * np.median(doses[:, in_target[:200]], axis=1, keepdims=True) + 1e-12)
        np.maximum(needed, (prescribed[here] / reached).T[KDTree(points_mm[here]).query(points_mm)[1]], out=needed)
    implied = needed * doses.T
    return implied.min(axis=1), implied.mean(axis=1)


def weight_problem(case: Case, choice: Choice, doses: Floats, tighten: float) -> Voxels:
    """`doses` are those of the coarse set of fields."""
    assert case.grid is not None
    general, lower, in_target = choice.each("importance"), choice.each("lower"), choice.of_kind("target")
    least, average = voxel_bounds(case.grid.points_mm(case.order[choice.rows]), lower, doses)
    highest = float(lower.max())
    bound = np.minimum((average + general * least) / (general + 1), highest) / (1 + tighten * general)
    importance = general / np.bincount(choice.region)[choice.region] * np.where(choice.on_surface, SURFACE_FACTOR, 1)
    # Over the prescription, so that the objective is in Gy² as the others are.
    importance *= np.where(in_target, lower, bound) / highest + 1 / 4
    return Voxels(importance, lower, np.where(in_target, choice.each("upper"), bound))
