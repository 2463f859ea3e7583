"""An adult from the pelvis to the top of the head, arms at the sides. z = 0 is the bottom of the pelvis."""

import math

from bixel.datasets.phantoms.shapes import Point, Solid, box, cylinder, ellipsoid, tube

TOP_MM = 880.0

_CRANIUM = ellipsoid((0, 5, TOP_MM - 80), (78, 98, 80))
_CANAL: list[Point] = [(0, 66, 180), (0, 56, 250), (0, 64, 340), (0, 74, 480), (0, 58, 600), (0, 36, 670), (0, 32, 735)]
# For each rib from the first: its height at the spine, half the cage's width, the y of its back and of its front, and
# how far it runs round, in degrees.
_RIBS = [
    (606, 58, 56, -28, 165),
    (584, 88, 70, -52, 168),
    (561, 108, 80, -68, 170),
    (538, 121, 86, -80, 170),
    (514, 130, 90, -88, 170),
    (490, 136, 92, -93, 170),
    (465, 140, 92, -96, 160),
    (440, 142, 92, -97, 140),
    (415, 143, 91, -97, 125),
    (390, 143, 90, -97, 110),
    (365, 141, 88, -97, 85),
    (340, 138, 86, -97, 60),
]


_SCAPULA_EDGE = [(70, 582), (68, 560), (68, 538), (70, 516), (74, 494), (82, 470)]  # (x, z), along the spine


def _both(*left: Solid) -> list[Solid]:
    return [*left, *(solid.mirrored() for solid in left)]


def body() -> list[Solid]:
    trunk = ellipsoid((0, 0, 330), (172, 122, 1200)) & box((0, 0, 245), (400, 300, 570))
    chest = ellipsoid((0, 0, 520), (170, 121, 118))
    shoulders = tube([(-165, 20, 572), (0, 30, 585), (165, 20, 572)], 56)
    back = ellipsoid((0, 45, 535), (180, 76, 100))
    arm = tube([(182, 18, 572), (208, 18, 450), (216, 18, 300)], 42)
    hip = ellipsoid((70, 10, 70), (112, 108, 170)) & box((0, 0, 160), (400, 300, 400))
    neck = cylinder((0, 15, 670), radius_mm=60, length_mm=160)
    face = [ellipsoid((0, -5, 745), (72, 82, 75)), ellipsoid((0, -38, 712), (58, 58, 60))]
    nose = ellipsoid((0, -94, 745), (13, 18, 22))
    return [trunk, chest, shoulders, back, *_both(arm, hip), neck, *face, nose, _CRANIUM]


def skeleton() -> list[Solid]:
    return [*_skull(), *_spine(), *_chest(), *_pelvis()]


def transverse_processes() -> list[Solid]:
    """Of the lumbar vertebrae, which reach toward the kidneys."""
    return _both(*(tube([(10, 56, z), (40, 58, z)], 5) for z in (220, 250, 280, 310)))


def _skull() -> list[Solid]:
    vault = _CRANIUM.grown(-7) - _CRANIUM.grown(-14)
    jaw = tube([(0, -76, 674), (22, -67, 675), (42, -26, 686), (50, -16, 738)], 7)
    cheek = tube([(0, -78, 730), (30, -64, 736), (54, -36, 748)], 7)
    return [vault, *_both(jaw, cheek)]


def _spine() -> list[Solid]:
    def beside_canal(levels: slice, behind_mm: float, radius_mm: float) -> Solid:
        return tube([(x, y + behind_mm, z) for x, y, z in _CANAL[levels]], radius_mm)

    lumbar, thoracic, cervical = slice(0, 3), slice(2, 5), slice(4, 7)
    bodies = [beside_canal(lumbar, -28, 21), beside_canal(thoracic, -24, 16), beside_canal(cervical, -19, 11)]
    return [*bodies, tube(_CANAL, 16) - tube(_CANAL, 9), beside_canal(slice(0, 6), 22, 7)]


def _rib(z: float, half_width: float, back: float, front: float, degrees: float) -> Solid:
    turns = [math.radians(10 + (degrees - 10) * step / 8) for step in range(9)]
    middle, half_depth = (back + front) / 2, (back - front) / 2
    return tube([(half_width * math.sin(t), middle + half_depth * math.cos(t), z - 15 * t) for t in turns], 5.5)


def _chest() -> list[Solid]:
    sternum = tube([(8, -46, 570), (6, -80, 505), (5, -95, 430)], 8)
    clavicle = tube([(18, -44, 582), (80, -22, 592), (155, 15, 604)], 7)
    blade = [tube([(148, 38, 572), (120, 76, (572 + z) / 2), (x, 92, z)], 5) for x, z in _SCAPULA_EDGE]
    humerus = [ellipsoid((178, 18, 572), (24, 24, 24)), tube([(182, 18, 565), (208, 18, 450), (216, 18, 305)], 12)]
    return _both(*(_rib(*rib) for rib in _RIBS), sternum, clavicle, *blade, *humerus)


def _pelvis() -> list[Solid]:
    crest: list[Point] = [(40, 76, 172), (62, 70, 192), (86, 58, 204), (108, 38, 208), (124, 14, 204)]
    crest += [(131, -10, 193), (130, -32, 176), (122, -48, 156)]
    wing = [tube([(80, 8, 96), top], 9) for top in crest]
    ring = tube([(80, 4, 85), (45, -42, 58), (6, -58, 48), (28, -22, 18), (56, 26, 12), (72, 22, 70)], 11)
    femur = [ellipsoid((88, 0, 72), (29, 29, 29)), tube([(88, 0, 72), (128, 8, 42), (120, 6, 10)], 16)]
    sacrum = [ellipsoid((0, 66, 148), (54, 22, 42)), tube([(0, 76, 130), (0, 84, 92), (0, 72, 58)], 12)]
    return [*_both(*wing, tube(crest, 8), ring, *femur), *sacrum]


def organs() -> dict[str, list[Solid]]:
    """Where two overlap, the earlier one has the place."""
    bowel = [ellipsoid((0, -48, 240), (120, 58, 92)), ellipsoid((0, -20, 150), (72, 55, 62))]
    return {
        "SpinalCord": [tube(_CANAL[2:], 6.25)],
        "Eye_L": [ellipsoid((31, -66, 768), (9.5, 9.5, 9.5))],
        "Eye_R": [ellipsoid((-31, -66, 768), (9.2, 9.2, 9.2))],
        "SalivaryGlands": _both(ellipsoid((54, 8, 718), (9, 13, 19)), ellipsoid((27, -22, 668), (9, 12, 8.5))),
        "OralCavity": [ellipsoid((0, -40, 703), (30, 39, 27))],
        "Esophagus": [tube([(0, -6, 650), (0, 8, 595), (2, 20, 490), (8, 8, 430), (20, -4, 408)], 6.2)],
        "Heart": [ellipsoid((20, -34, 462), (58, 45, 46.5))],
        "Kidney_L": [ellipsoid((66, 44, 310), (28, 24, 54))],
        "Kidney_R": [ellipsoid((-66, 44, 285), (27.5, 24, 51.5))],
        "Stomach": [ellipsoid((68, -24, 372), (44, 42, 42.5))],
        "Bladder": [ellipsoid((0, -14, 82), (35, 31, 28))],
        "Liver": [ellipsoid((-64, -18, 364), (66, 72, 88)), ellipsoid((-8, -44, 374), (68, 44, 47))],
        "Lung_L": [ellipsoid((70, 12, 480), (48, 60, 76))],
        "Lung_R": [ellipsoid((-67, 4, 486), (51, 68, 82))],
        "Bowel": bowel,
    }
