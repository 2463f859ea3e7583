"""Whether two images are of one CT, read through one density table."""

import numpy as np

from bixel.datasets.anatomy.grid import Image, average_onto

SAME_DENSITY = 0.005  # an exported CT rounds to whole HU
BOX_MM, MOST_CUT = 20.0, 0.12  # the mean density within such a box of a layer of tissue 2.4 mm thick


def same_density(one: Image, other: Image) -> bool:
    """What lies outside a body's outline is set to 0, so another outline may cut off air, foam or a trace of skin."""
    from scipy import ndimage

    ours, theirs = one.density, average_onto(other.density, other.grid, one.grid)
    apart = np.abs(ours - theirs)
    if apart.max() <= SAME_DENSITY:
        return True
    if apart[(ours > 0) & (theirs > 0)].max(initial=0) > SAME_DENSITY:
        return False
    size = [max(1, round(BOX_MM / step)) for step in one.grid.spacing_mm]
    return bool(ndimage.uniform_filter(apart, size).max() <= MOST_CUT)
