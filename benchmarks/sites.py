"""Cases and jobs beyond the head and neck. Each job has a prescription and goals, and no objectives."""

import numpy as np
import pydicom
from matplotlib.path import Path as Polygon

import bixel
from benchmarks.common import DATA
from bixel.datasets.phantoms import shapes
from bixel.datasets.store.case import write_case

LUNG_DENSITY = 0.25
METASTASES = ("Tumor", "Tumor 2", "Tumor 3", "Tumor 4", "Tumor 5", "FrontalEsq", "CerebelarDir")
ENTRANTS_PLAN, ENTRANTS_TARGET = DATA / "rt-plans" / "breast-arcs-plan.dcm", "PTV_TOT_EVAL"


def goals(*pairs):
    return [{"structure": structure, "require": require} for structure, require in pairs]


def outlined_case(path, source, body, lungs, targets, organs, pixel_mm, every=1, grid_mm=None):
    """From a structure set that came with no CT: water in the body, and lung in the lungs, on `every` slice."""
    drawn = pydicom.dcmread(source, force=True)
    names = {roi.ROINumber: roi.ROIName for roi in drawn.StructureSetROISequence}
    contours = {
        names[roi.ReferencedROINumber]: [
            np.reshape(one.ContourData, (-1, 3)).astype(float) for one in roi.get("ContourSequence", ())
        ]
        for roi in drawn.ROIContourSequence
    }
    outline = np.concatenate(contours[body])
    z = np.unique(outline[:, 2].round(2))[::every]
    x, y = (np.arange(mm.min() - 5, mm.max() + 5, pixel_mm) for mm in outline.T[:2])
    masks = {name: np.zeros((len(z), len(y), len(x)), dtype=bool) for name in (body, *lungs, *organs, *targets)}
    for name, mask in masks.items():
        for corners in contours[name]:  # one within another is a hole
            across, down = (
                slice(*np.searchsorted(mm, (own.min(), own.max()))) for mm, own in zip((x, y), corners.T, strict=False)
            )
            plane = np.stack(np.meshgrid(x[across], y[down]), axis=-1)
            for layer in np.flatnonzero(np.abs(z - corners[0, 2]) < 0.1):
                mask[layer, down, across] ^= (
                    Polygon(corners[:, :2]).contains_points(plane.reshape(-1, 2)).reshape(plane.shape[:2])
                )
    density = masks[body].astype(np.float32)
    for name in lungs:
        density[masks[name]] = LUNG_DENSITY
    assert np.ptp(np.diff(z)) < 0.02
    place = {"spacing_mm": (np.diff(z).mean(), pixel_mm, pixel_mm), "origin_mm": (z[0], y[0], x[0])}
    return str(
        bixel.Case.from_arrays(path, density=density, masks=masks, targets=targets, grid_mm=grid_mm, **place).path
    )


def sphere(scratch):
    """20 mm across, in a ball of water."""
    ball, target = (shapes.ellipsoid((0, 0, 0), (radius,) * 3) for radius in (80, 10))
    grid = shapes.grid_over((0, 0, 0), (170, 170, 170), 2.0, None)
    patient = shapes.draw("sphere", grid, [(ball, shapes.WATER)], {"PTV": target, "Body": ball}, ["PTV"], {})
    job = {"case": str(write_case(scratch / "sphere.zarr", patient).path), "prescription": {"PTV": 20}}
    return job | {"delivery": {"fractions": 1}, "goal": goals(("PTV", "CI <= 1.3"), ("PTV", "R50 <= 4.5"))}


def metastases(scratch):
    source = DATA / "structures" / "brain-metastases.dcm"
    case = outlined_case(scratch / "metastases.zarr", source, "*Skull", (), METASTASES, (), 0.625, grid_mm=1.25)
    job = {"method": "vmat", "case": case, "prescription": dict.fromkeys(METASTASES, 20), "delivery": {"fractions": 1}}
    return job | {"goal": goals(*((name, "D99% >= 20 Gy") for name in METASTASES))}


def _beyond_2_cm(targets):
    return [
        {"name": "Near", "type": "margin", "of": targets, "margin_mm": 20},
        {"name": "Beyond 2 cm", "type": "difference", "of": ["Body", "Near"]},
    ]


def lung_sbrt(_):
    """RTOG 0915's Table 1, between its rows for 13.2 and 22 cc."""
    own = goals(("PTV", "D95% >= 100%"), ("PTV", "D99% >= 90%"), ("PTV", "CI < 1.2"), ("PTV", "R50 < 4.68"))
    own += goals(("Beyond 2 cm", "Dmax < 50.4%"), ("Lungs", "V20Gy <= 10%"), ("Cord", "Dmax <= 26 Gy"))
    job = {"method": "vmat", "case": "phantom:lung", "prescription": {"PTV": 48}, "delivery": {"fractions": 4}}
    return job | {"structure": _beyond_2_cm(["PTV"]), "goal": own}


def two_tumours(scratch):
    """One in each lung."""
    body = shapes.ellipsoid((0, 0, 0), (165, 110, 2000)) & shapes.box((0, 0, 0), (400, 400, 210))
    lungs = shapes.ellipsoid((78, 0, 0), (58, 74, 100)).paired()
    tumours = {
        "PTV_R": shapes.ellipsoid((-85, 25, 30), (9, 9, 11)),
        "PTV_L": shapes.ellipsoid((70, -20, -25), (12, 10, 12)),
    }
    tissues = [(body, shapes.WATER), (lungs, LUNG_DENSITY), *((own, shapes.WATER) for own in tumours.values())]
    structures = {name: own.grown(5) for name, own in tumours.items()}
    structures |= {"Lungs": lungs, "Cord": shapes.cylinder((0, 68, 0), 5, 210), "Body": body}
    patient = shapes.draw(
        "thorax", shapes.grid_over((0, 0, 0), (342, 234, 210), 2.0, None), tissues, structures, list(tumours), {}
    )
    own = [(name, require) for name in tumours for require in ("D95% >= 100%", "Paddick CI >= 0.8", "R50 <= 4.7")]
    job = {
        "method": "vmat",
        "case": str(write_case(scratch / "thorax.zarr", patient).path),
        "delivery": {"fractions": 5},
    }
    return job | {
        "prescription": dict.fromkeys(tumours, 50),
        "goal": goals(*own, ("Lungs", "V20Gy <= 10%"), ("Cord", "Dmax <= 22 Gy")),
    }


def whole_breast(scratch):
    """Its target reaches the skin."""
    source = DATA / "structures" / "breast.dcm"
    case = outlined_case(scratch / "breast.zarr", source, "BODY", ["Lt Lung"], ["Breast"], ["Heart"], 1.5)
    own = goals(
        ("Breast", "D95% >= 95%"), ("Breast", "D2% <= 107%"), ("Heart", "Dmean <= 3 Gy"), ("Lt Lung", "V20Gy <= 15%")
    )
    return {"method": "vmat", "case": case, "prescription": {"Breast": 50}, "beams": {"flash_mm": 10}, "goal": own}


def entrants_case(scratch):
    source, lungs = DATA / "rt-plans" / "breast-structures.dcm", ("LUNG_LEFT", "LUNG_RIGHT")
    return outlined_case(scratch / "entrant.zarr", source, "BODY", lungs, [ENTRANTS_TARGET], ["HEART"], 2.5)


def entrants_plan(case):
    return bixel.run(
        {"method": "recalculate", "case": case, "plan": ENTRANTS_PLAN, "prescription": {ENTRANTS_TARGET: 50}}
    )


def breast_and_nodes(scratch):
    """Three partial arcs. The goals are what an entrant's plan of nine reaches, recalculated."""
    theirs = entrants_plan(case := entrants_case(scratch))
    own = goals(
        (ENTRANTS_TARGET, f"D95% >= {theirs.metric(ENTRANTS_TARGET, 'D95%'):.2f} Gy"),
        (ENTRANTS_TARGET, f"D0.1cc <= {theirs.metric(ENTRANTS_TARGET, 'D0.1cc'):.2f} Gy"),
        ("HEART", f"Dmean <= {theirs.metric('HEART', 'Dmean'):.2f} Gy"),
        ("LUNG_LEFT", f"V20Gy <= {theirs.metric('LUNG_LEFT', 'V20Gy'):.2f}%"),
    )
    arcs = [{"start": 295, "stop": 170}, {"start": 170, "stop": 295}, {"start": 295, "stop": 170, "collimator": 90}]
    job = {"method": "vmat", "case": case, "prescription": {ENTRANTS_TARGET: 50}, "beams": {"flash_mm": 10}}
    return job | {"arc": arcs, "goal": own}


SITES = {
    own.__name__.replace("_", "-"): own
    for own in (sphere, metastases, lung_sbrt, two_tumours, whole_breast, breast_and_nodes)
}
