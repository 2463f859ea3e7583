"""A cylinder of water with a U-shaped target around a small cube, after section 4.2.1 of Koch (2008)."""

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.phantoms.shapes import WATER, box, cylinder, draw, grid_over

DEFAULT_MM = 4.0
CENTRE = (0, 0, 0)


def u_cylinder(grid_mm: GridSpacing) -> Patient:
    body = cylinder(CENTRE, radius_mm=100, length_mm=96)
    target = box(CENTRE, (80, 64, 32)) - box((0, -16, 0), (40, 56, 60))  # open toward the front
    organ = box((0, -8, 0), (24, 24, 24))
    defaults = {
        "objective": [
            {"structure": "Target", "dose": 60.0, "under": 100.0, "over": 100.0},
            {"structure": "Organ", "dose": 0.0, "over": 1.0},
            {"structure": "Body", "dose": 0.0, "over": 1.0, "exclude": ["Target", "Organ"]},
        ],
        "goal": [{"structure": "Target", "require": "D95% >= 57 Gy"}],
        "beams": {"gantry": [72.0 * beam for beam in range(5)]},
    }
    grid = grid_over(CENTRE, (208, 208, 96), DEFAULT_MM, grid_mm)
    structures = {"Target": target, "Organ": organ, "Body": body}
    return draw("cylinder", grid, [(body, WATER)], structures, ["Target"], defaults)
