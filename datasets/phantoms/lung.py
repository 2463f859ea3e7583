"""A thorax with a small tumour in the middle of the right lung, where electrons carry dose out of a narrow field."""

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.phantoms.shapes import BONE, WATER, box, cylinder, draw, ellipsoid, grid_over

DEFAULT_MM = 3.0
LUNG = 0.25
CENTRE = (0, 0, 0)


def lung(grid_mm: GridSpacing) -> Patient:
    body = ellipsoid(CENTRE, (165, 110, 2000)) & box(CENTRE, (400, 400, 210))
    heart = ellipsoid((20, -30, -40), (50, 42, 48))
    lungs = ellipsoid((78, 0, 0), (58, 74, 100)).paired() - heart
    tumour = ellipsoid((-80, 0, 10), (10, 10, 10))
    cord = cylinder((0, 68, 0), radius_mm=5, length_mm=210)
    spine = (cord.grown(12) | cylinder((0, 44, 0), radius_mm=16, length_mm=210)) - cord.grown(3)
    structures = {"PTV": tumour.grown(5), "GTV": tumour, "Lungs": lungs - tumour, "Cord": cord, "Heart": heart}
    goals = [
        ("PTV", "D95% >= 54 Gy"),
        ("PTV", "D99% >= 48.6 Gy"),
        ("Lungs", "V20Gy <= 10%"),
        ("Cord", "Dmax <= 18 Gy"),
        ("Heart", "Dmax <= 30 Gy"),
    ]
    defaults = {
        "prescription": {"PTV": 54.0},
        "goal": [{"structure": structure, "require": require} for structure, require in goals],
        "beams": {"gantry": [0.0, 30.0, 160.0, 190.0, 220.0, 250.0, 280.0, 305.0, 330.0], "margin_mm": 10.0},
    }
    grid = grid_over(CENTRE, (342, 234, 210), DEFAULT_MM, grid_mm)
    tissues = [(body, WATER), (lungs, LUNG), (tumour, WATER), (spine, BONE)]
    return draw("lung", grid, tissues, structures | {"Body": body}, ["PTV", "GTV"], defaults)
