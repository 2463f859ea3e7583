"""A thorax with a left breast, whose target ends 5 mm under the skin."""

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.phantoms.shapes import LUNG, WATER, box, draw, ellipsoid, grid_over

DEFAULT_MM = 4.0
CENTRE = (0, 0, 0)


def breast(grid_mm: GridSpacing) -> Patient:
    chest = ellipsoid(CENTRE, (160, 105, 2000)) & box(CENTRE, (400, 400, 240))
    left = ellipsoid((92, -72, 0), (68, 62, 75))
    body = chest | left.paired()
    heart = ellipsoid((20, -30, -30), (50, 45, 48))
    lung = (ellipsoid((72, 0, 0), (66, 80, 115)) & chest.grown(-18)) - heart
    structures = {
        "PTV": left.grown(-5) - chest.grown(-12),
        "Lung_L": lung,
        "Lung_R": lung.mirrored(),
        "Heart": heart,
        "Breast_R": left.mirrored() - chest.grown(-12),
        "Body": body,
    }
    goals = [
        ("PTV", "D95% >= 95%"),
        ("PTV", "D2% <= 107%"),
        ("Lung_L", "V16Gy <= 15%"),
        ("Heart", "Dmean <= 3.2 Gy"),
        ("Breast_R", "Dmean <= 2.5 Gy"),
    ]
    defaults = {
        "prescription": {"PTV": 40.05},
        "goal": [{"structure": structure, "require": require} for structure, require in goals],
        "delivery": {"fractions": 15},
    }
    grid = grid_over((0, -20, 0), (360, 280, 240), DEFAULT_MM, grid_mm)
    return draw("breast", grid, [(body, WATER), (lung.paired(), LUNG)], structures, ["PTV"], defaults)
