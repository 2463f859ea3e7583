"""A pelvis with a prostate between the bladder and the rectum, of the size of Ketabchi, Moosaei and Xiao's (2013)."""

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.phantoms.shapes import BONE, WATER, box, draw, ellipsoid, grid_over, tube

DEFAULT_MM = 4.0
CENTRE = (0, 0, 0)


def prostate(grid_mm: GridSpacing) -> Patient:
    body = ellipsoid(CENTRE, (170, 105, 2000)) & box(CENTRE, (400, 400, 160))
    hips = ellipsoid((88, 4, 4), (24, 24, 24)).paired()
    gland = ellipsoid(CENTRE, (25, 21, 24))
    rectum = tube([(0, 34, -36), (0, 36, 0), (0, 46, 38)], 14) - gland
    bladder = ellipsoid((0, -16, 44), (37, 32, 25)) - gland
    structures = {"PTV": gland.grown(5), "CTV": gland, "Rectum": rectum, "Bladder": bladder}
    defaults = {
        "prescription": {"CTV": 81.0, "PTV": 78.0},
        "beams": {"gantry": [0.0, 55.0, 90.0, 145.0, 180.0, 215.0, 270.0, 305.0], "margin_mm": 8.0},
    }
    grid = grid_over(CENTRE, (352, 224, 160), DEFAULT_MM, grid_mm)
    return draw("prostate", grid, [(body, WATER), (hips, BONE)], structures, ["PTV", "CTV"], defaults)
