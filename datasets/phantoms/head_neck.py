"""An adult's head, neck and shoulders, with a tumour of the left tonsil. z = 0 is about the angle of the jaw."""

from typing import Any

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.phantoms.shapes import AIR, BONE, LUNG, WATER, box, cylinder, draw, ellipsoid, grid_over, tube

DEFAULT_MM = 5.0
SKIN_MM = 5  # targets stay this far under the skin, where dose has yet to build up
_WISHES = [
    ("PTV70", "D95% >= 66.5 Gy"),
    ("PTV70", "D2% <= 75 Gy"),
    ("PTV56", "D95% >= 53.2 Gy"),
    ("SpinalCord", "Dmax <= 45 Gy"),
    ("Brainstem", "Dmax <= 54 Gy"),
    ("Parotid_R", "Dmean <= 26 Gy"),
    ("Mandible", "D2% <= 70 Gy"),
    ("Larynx", "Dmean <= 45 Gy"),
]
GOALS = [{"structure": structure, "require": require} for structure, require in _WISHES]
PRESCRIBED = {"case": "phantom:head-neck", "prescription": {"PTV70": 70, "PTV56": 56}, "goal": GOALS}  # a job


def head_neck(grid_mm: GridSpacing) -> Patient:
    cranium = ellipsoid((0, 0, 90), (76, 96, 76))
    face = ellipsoid((0, -5, 35), (74, 76, 70)) | ellipsoid((0, -42, 14), (54, 54, 56))
    nose = ellipsoid((0, -92, 48), (13, 18, 22))
    shoulders = ellipsoid((0, 20, -180), (195, 88, 82))
    body = cranium | face | nose | cylinder((0, 10, -50), radius_mm=60, length_mm=180) | shoulders

    canal = [(0, 42, -200), (0, 30, -70), (0, 28, 45)]
    cord = tube(canal, 5.5) & box((0, 0, -80), (400, 400, 250))
    brainstem = tube([(0, 26, 54), (0, 14, 90)], 12) - cord
    spine = tube(canal, 14) | tube([(0, 22, -200), (0, 11, -70), (0, 10, 35)], 11)
    skull = (cranium.grown(-5) - cranium.grown(-12)) & box((0, 0, 120), (400, 400, 150))
    mandible = tube([(0, -76, -14), (22, -68, -13), (42, -26, -4), (48, -22, 42)], 7).paired()
    clavicles = tube([(18, -38, -150), (140, 12, -142)], 7).paired()
    bones = ((spine | skull) - tube(canal, 8) - brainstem.grown(2)) | mandible | clavicles

    airway = tube([(0, -75, 48), (0, -18, 42), (0, -16, -25), (0, -24, -65), (0, -6, -200)], 7)
    sinuses = ellipsoid((25, -58, 50), (12, 15, 14)).paired()
    lungs = ellipsoid((66, 22, -200), (44, 48, 58)).paired()
    larynx = ellipsoid((0, -25, -62), (19, 18, 26)) - airway
    parotid = ellipsoid((56, 2, 24), (13, 17, 26))

    treatable = body.grown(-SKIN_MM)
    tumour = ellipsoid((18, -20, 8), (21, 20, 26)) | ellipsoid((34, 2, -24), (16, 17, 24))
    nodes = tube([(30, 2, 2), (36, 4, -50), (38, 4, -108)], 16).paired()
    structures = {
        "PTV70": tumour & treatable,
        "PTV56": ((nodes | tumour.grown(6)) & treatable) - tumour,
        "SpinalCord": cord,
        "Brainstem": brainstem,
        "Parotid_L": parotid,
        "Parotid_R": parotid.mirrored(),
        "Mandible": mandible,
        "Larynx": larynx,
        "Body": body,
    }
    tissues = [(body, WATER), (bones, BONE), (lungs, LUNG), (airway | sinuses, AIR)]
    grid = grid_over((0, 0, -5), (400, 230, 350), DEFAULT_MM, grid_mm)
    return draw("head-neck", grid, tissues, structures, ["PTV70", "PTV56"], _defaults())


def _defaults() -> dict[str, Any]:
    def spare(structure: str, dose: float, over: float) -> dict[str, Any]:
        return {"structure": structure, "dose": dose, "over": over, "exclude": ["PTV70", "PTV56"]}

    return {
        "objective": [
            {"structure": "PTV70", "dose": 70.0, "under": 1000.0, "over": 600.0},
            {"structure": "PTV56", "dose": 56.0, "under": 1000.0, "over": 200.0},
            {"structure": "SpinalCord", "dose": 38.0, "over": 500.0},
            {"structure": "Brainstem", "dose": 45.0, "over": 300.0},
            spare("Parotid_L", 20.0, 10.0),
            spare("Parotid_R", 15.0, 30.0),
            spare("Mandible", 60.0, 100.0),
            spare("Larynx", 30.0, 20.0),
            spare("Body", 40.0, 200.0),
        ],
        "goal": GOALS,
        "beams": {"gantry": [40.0 * beam for beam in range(9)]},
    }
