"""A head with three metastases, for radiosurgery."""

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.phantoms.shapes import BONE, WATER, cylinder, draw, ellipsoid, grid_over

DEFAULT_MM = 2.5
LESIONS = {"Met1": ((30, -25, 25), 8.0), "Met2": ((-25, 20, 10), 5.0), "Met3": ((12, 15, -18), 3.0)}  # centre, radius


def metastases(grid_mm: GridSpacing) -> Patient:
    skull = ellipsoid((0, 0, 0), (72, 90, 70))
    head, brain = skull.grown(5) | cylinder((0, 10, -70), radius_mm=55, length_mm=60), skull.grown(-6)
    lesions = {name: ellipsoid(centre, (radius,) * 3) for name, (centre, radius) in LESIONS.items()}
    healthy = brain
    for lesion in lesions.values():
        healthy -= lesion
    organs = {"Brain": healthy, "Brainstem": cylinder((0, 8, -42), radius_mm=10, length_mm=40), "Body": head}
    goals = [
        *((name, "D99% >= 20 Gy") for name in lesions),
        ("Met1", "GI <= 4.5"),
        ("Brain", "V12Gy <= 10 cc"),
        ("Brainstem", "D0.5cc <= 10 Gy"),
    ]
    defaults = {
        "prescription": dict.fromkeys(lesions, 20.0),
        "goal": [{"structure": structure, "require": require} for structure, require in goals],
        "delivery": {"fractions": 1},
    }
    grid = grid_over((0, 0, -10), (165, 200, 180), DEFAULT_MM, grid_mm)
    return draw("metastases", grid, [(head, WATER), (skull - brain, BONE)], lesions | organs, list(lesions), defaults)
