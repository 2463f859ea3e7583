"""A C-shaped target around a core, after the test case of AAPM Task Group 119."""

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.phantoms.shapes import WATER, box, cylinder, draw, grid_over

DEFAULT_MM = 5.0
CENTRE = (0, 0, 0)


def c_shape(grid_mm: GridSpacing) -> Patient:
    body = box(CENTRE, (300, 150, 200))
    core = cylinder(CENTRE, radius_mm=10, length_mm=100)
    ring = cylinder(CENTRE, radius_mm=37, length_mm=80) - cylinder(CENTRE, radius_mm=15, length_mm=100)
    target = ring - box((0, 30, 0), (100, 50, 100))  # open toward the back
    defaults = {
        "objective": [
            {"structure": "Target", "dose": 50.0, "under": 1000.0, "over": 1000.0},
            {"structure": "Core", "dose": 20.0, "over": 300.0},
            {"structure": "Body", "dose": 30.0, "over": 100.0, "exclude": ["Target", "Core"]},
        ],
        "goal": [
            {"structure": "Target", "require": "D95% >= 47.5 Gy"},
            {"structure": "Target", "require": "D10% <= 55 Gy"},
            {"structure": "Core", "require": "D10% <= 25 Gy"},
        ],
        "beams": {"gantry": [40.0 * beam for beam in range(9)]},
    }
    grid = grid_over(CENTRE, (320, 170, 200), DEFAULT_MM, grid_mm)
    return draw("c-shape", grid, [(body, WATER)], {"Target": target, "Core": core, "Body": body}, ["Target"], defaults)
