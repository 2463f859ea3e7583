"""Published doses of flattened beams in water, to which the built-in machines are fitted.

At 6 MV they are Varian's TrueBeam "golden" beam data, as tabulated in Golden_Beam_Data.json of
https://github.com/DRO-Physics/DCAL (commit 6b3f157), here rounded to 0.1. That file does not state the set-up. The
customary one is assumed: SSD 1000 mm for the scans, and 50 mm deep at the isocentre for the output factors.

A field is a square, named by its side in mm at the isocentre.
"""

SSD_MM = 1000
DEPTHS_MM = (10, 15, 20, 30, 50, 100, 150, 200, 300)
PERCENT_DEPTH_DOSE = {
    30: (98.3, 100.0, 98.4, 93.2, 82.6, 60.4, 44.0, 32.4, 18.0),
    40: (98.2, 100.0, 98.5, 93.5, 83.4, 61.5, 45.2, 33.4, 18.6),
    60: (98.4, 100.0, 98.7, 94.2, 84.7, 63.6, 47.3, 35.2, 19.9),
    100: (98.8, 100.0, 98.7, 94.6, 86.1, 66.4, 50.4, 38.1, 22.0),
    200: (99.5, 99.9, 98.4, 94.8, 87.3, 69.5, 54.6, 42.4, 25.5),
    300: (99.7, 99.8, 98.4, 94.9, 87.8, 71.0, 56.4, 44.5, 27.5),
}

# The 100 mm field's depth dose reads 100.0 over these depths.
DMAX_MM = (13, 15)
SKIN_DEPTHS_MM = (0, 2, 5)
SKIN_PERCENT = {30: (47.8, 62.1, 85.4), 100: (53.6, 66.2, 88.0), 300: (68.5, 78.5, 93.6)}

OUTPUT_DEPTH_MM = 50
OUTPUT_FACTORS = {30: 0.880, 40: 0.906, 50: 0.928, 70: 0.963, 100: 1.000, 150: 1.039, 200: 1.067, 300: 1.104}

# Across the 100 mm field: percent of the dose on the axis, by distance from it in mm at that depth.
PROFILE_DEPTH_MM = 15
PROFILE_PERCENT = {40: 99.4, 45: 96.4, 48: 83.4, 49: 73.5, 51: 49.6, 53: 26.8, 54: 17.8, 60: 5.7, 70: 3.7, 100: 1.7}
PENUMBRA_80_20_MM = 5.4  # interpolated in that profile

# At 15 MV: Varian's TrueBeam representative data, from 15MV_Open_{PDD_sorted.ASC, OF.txt, PRF_sorted.ASC} of
# https://github.com/fanzy-code/TB_representative_data_W2CAD_to_RFA (commit 1cc4b35), interpolated to the same depths.
# Those files state the set-up that is assumed above.
PERCENT_DEPTH_DOSE_15MV = {
    30: (81.4, 92.4, 97.6, 99.8, 93.6, 73.9, 58.5, 46.3, 29.5),
    100: (85.0, 94.2, 98.4, 99.8, 94.1, 76.7, 62.0, 49.9, 32.6),
    300: (94.8, 99.0, 100.0, 98.3, 91.8, 76.6, 63.5, 52.4, 35.6),
}
SKIN_PERCENT_15MV = {30: (25.3, 35.7, 59.5), 100: (34.4, 44.8, 66.1), 300: (57.1, 66.5, 82.2)}
OUTPUT_FACTORS_15MV = {30: 0.877, 40: 0.915, 50: 0.939, 70: 0.970, 100: 1.000, 150: 1.030, 200: 1.050, 300: 1.075}
# Across the 60 mm field, 30 mm deep.
PROFILE_PERCENT_15MV = {
    20: 99.2,
    25: 93.8,
    27.5: 83.7,
    29: 70.8,
    31: 48.9,
    33: 27.9,
    34: 20.7,
    37: 10.2,
    45: 4.0,
    60: 1.9,
}

# Unflattened 6 MV: a few points of the same data's 6FFF folder, with the same set-up.
FFF_DEPTHS_MM = (35, 50, 100, 150, 200)
PERCENT_DEPTH_DOSE_FFF = {30: (89.1, 80.4, 57.0, 40.6, 29.2), 100: (91.5, 84.6, 63.5, 47.0, 34.7)}
SKIN_PERCENT_FFF = {30: (57.1, 67.7, 88.9)}
OUTPUT_FACTORS_FFF = {30: 0.896, 50: 0.940, 100: 1.000, 200: 1.049, 400: 1.080}
# Along the diagonal of the 400 mm field, by depth, at x = y = 50, 100 and 150 mm.
DIAGONAL_PERCENT_FFF = {15: (85.0, 66.8, 52.5), 300: (91.1, 75.6, 60.5)}
