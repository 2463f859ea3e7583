"""Two slices through a nasopharynx, of the size of Ólafsson and Wright's (2006): 24,000 voxels, 51 × 39 beamlets."""

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.phantoms.shapes import BONE, WATER, draw, ellipsoid, grid_over

DEFAULT_MM = 1.8
CENTRE = (0, 0, 0)


def nasopharynx(grid_mm: GridSpacing) -> Patient:
    # The centres lie off the slices, so that the two differ.
    body = ellipsoid((0, 0, 20), (101, 123.6, 200))
    tumour = ellipsoid((4, -14, 6), (26, 23, 24))
    spread = ellipsoid((0, -10, -5), (47, 36, 30)) | ellipsoid((36, 12, 4), (17, 24, 20)).paired()
    cord = ellipsoid((0, 54, 0), (7, 6, 50))
    parotids = ellipsoid((76, 10, 3), (11, 21, 20)).paired()
    structures = {
        "CTV": tumour,
        "PTV": spread - tumour,
        "Cord": cord,
        "Parotids": parotids,
        "Normal": body - spread - cord - parotids,
    }
    # One row of beamlets, all of which are kept.
    beams = {"beamlet_mm": 4.0, "field_mm": [156.0, 4.0], "margin_mm": 100.0, "isocentre_mm": [0.0, 0.0, 0.0]}
    defaults = {
        "prescription": {"CTV": 70.0, "PTV": 60.0},
        "beams": {"gantry": [round(360 * beam / 51, 2) for beam in range(51)], **beams},
    }
    grid = grid_over(CENTRE, (208.8, 252, 3.6), DEFAULT_MM, grid_mm)
    tissues = [(body, WATER), (cord.grown(9) - cord.grown(2), BONE)]
    return draw("nasopharynx", grid, tissues, structures, ["CTV", "PTV"], defaults)
