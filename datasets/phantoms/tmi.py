"""Total marrow irradiation: the skeleton from the pelvis up is the target.

At full scale the sizes of the structures, the beams and the goals follow Aleman, Mišić and Sharpe, "Computational
enhancements to fluence map optimization for total marrow irradiation using IMRT", Table 1 and section 6. That
target keeps clear of the organs, and no structure holds the other tissue. `marrow` is the same patient without either
favour.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Grid, Image, Indices, Singles
from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.phantoms import adult
from bixel.datasets.phantoms.shapes import BONE, LUNG, WATER, Solid, distance_to, grid_over, painted

BOX_MM = (0, 0, 423), (528, 258, 930)  # centre and size
VOXEL_MM = 3.0  # at full scale, as is the next
BEAMLET_MM = 5.0
MARGIN_MM = 6.7  # from bone to the PTV's surface
SKIN_MM = 4.0  # the PTV stays this far under the skin, where dose has yet to build up
GAP_MM = 4.0  # and this far from every organ
LOWEST_MM = -10.0  # the first isocentre, just below the pelvis
MARROW_VOXEL_MM, MARROW_GY = 5.0, 12.0
FIELD_MM = (400.0, 330.0)  # the length gives the published number of beamlets


def tmi(grid_mm: GridSpacing, scale: float = 1.0) -> Patient:
    """The body is the same at every `scale`; voxels and beamlets are 1 / `scale` times as wide."""
    grid = grid_over(*BOX_MM, VOXEL_MM / scale, grid_mm)
    image, structures = _drawn(grid, adult.skeleton(), GAP_MM)
    del structures["Body"]
    defaults = _defaults(list(structures)[1:], scale)
    return Patient("tmi", grid.size, structures, ["PTV"], grid, image, defaults=defaults, structures_only=True)


def marrow(grid_mm: GridSpacing) -> Patient:
    grid = grid_over(*BOX_MM, MARROW_VOXEL_MM, grid_mm)
    image, structures = _drawn(grid, adult.skeleton() + adult.transverse_processes(), 0.0)
    goals = [("PTV", f"D90% >= {MARROW_GY:g} Gy"), ("Body", f"V{1.4 * MARROW_GY:g}Gy <= 0.1%")]
    goals += [(organ, "Dmean < 8.5 Gy") for organ in ("Lung_L", "Lung_R", "Liver", "Kidney_L", "Kidney_R", "Heart")]
    defaults = {
        "prescription": {"PTV": MARROW_GY},
        "goal": [{"structure": structure, "require": require} for structure, require in goals],
        "beams": _beams(2 * MARROW_VOXEL_MM),
        "delivery": {"fractions": 6},
    }
    return Patient("marrow", grid.size, structures, ["PTV"], grid, image, defaults=defaults)


def _drawn(grid: Grid, bones: list[Solid], gap_mm: float) -> tuple[Image, dict[str, Indices]]:
    """The target stays `gap_mm` from every organ."""
    reach_mm = max(MARGIN_MM, GAP_MM, *grid.spacing_mm)
    organs = adult.organs()

    def distance(parts: list[Solid]) -> Singles:
        return distance_to(parts, grid, reach_mm)

    skin, bone = distance(adult.body()), distance(bones)
    organ = distance([part for parts in organs.values() for part in parts])
    lung = distance(organs["Lung_L"] + organs["Lung_R"])
    solid_organ = distance(organs["Heart"] + organs["Liver"] + organs["Stomach"] + organs["Esophagus"])
    tissues = [
        (skin, WATER),
        (np.maximum(lung, -solid_organ), LUNG),
        (np.maximum(bone, np.maximum(skin, -organ)), BONE),
    ]

    target = (bone < MARGIN_MM) & (skin < -SKIN_MM) & (organ > gap_mm)
    structures = {"PTV": np.flatnonzero(target)}
    free = (skin < 0).ravel()
    for name, parts in organs.items():
        structures[name] = _claimed(parts, grid, free)
    structures["PTV"] = structures["PTV"][free[structures["PTV"]]]
    return painted(grid, tissues), structures | {"Body": np.flatnonzero(skin < 0)}


def _claimed(parts: list[Solid], grid: Grid, free: NDArray[np.bool_]) -> Indices:
    """Take an organ's voxels out of `free`: those inside it, or the nearest one on a grid too coarse to have any."""
    voxels = np.flatnonzero((distance_to(parts, grid, 1).ravel() < 0) & free)
    if not len(voxels):
        voxels = np.array([np.where(free, parts[0].sampled(grid).ravel(), np.inf).argmin()])
    free[voxels] = False
    return voxels


def _defaults(organs: list[str], scale: float) -> dict[str, Any]:
    goals = [("PTV", require) for require in ("D95% >= 12 Gy", "V20Gy <= 20%", "Dmax <= 25 Gy")]
    goals += [(organ, "Dmedian <= 8 Gy") for organ in organs]
    return {
        "objective": [
            {"structure": "PTV", "dose": 14.0, "under": 1000.0},
            {"structure": "PTV", "dose": 17.0, "over": 300.0},
            *({"structure": organ, "dose": 5.0, "over": 30.0 if organ == "SpinalCord" else 10.0} for organ in organs),
            # No structure holds the muscle and fat, so nothing else would keep single beamlets from burning them.
            {"type": "smoothness", "weight": 30.0},
        ],
        "goal": [{"structure": structure, "require": require} for structure, require in goals],
        "beams": _beams(BEAMLET_MM / scale),
    }


def _beams(beamlet_mm: float) -> dict[str, Any]:
    half_mm = (adult.TOP_MM - LOWEST_MM) / 2
    return {
        "gantry": [10.0 * step for step in range(36)],
        "couch_z": np.linspace(-half_mm, half_mm, 11).tolist(),
        "combine": True,
        "isocentre_mm": [0.0, 15.0, LOWEST_MM + half_mm],
        "beamlet_mm": beamlet_mm,
        "field_mm": list(FIELD_MM),
        "margin_mm": 5.0,
        "cutoff_mm": min(max(12.0, 1.5 * beamlet_mm), 48.0),  # always short of the full kernel
    }
