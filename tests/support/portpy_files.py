"""A small patient in PortPy's layout. benchmarks/portpy_reader.py holds it against PortPy's own reader."""

import json

import h5py
import numpy as np

SHAPE, RESOLUTION_XYZ, ORIGIN_XYZ = (8, 15, 20), [1.0, 1.5, 2.0], [-10.0, 30.0, 100.0]
BLOCK, CORNER, BLOCKS = (2, 2, 3), (1, 3, 2), (3, 5, 4)  # of PortPy's voxels, in CT voxels along z, y and x
GANTRY = {0: 0, 2: 10, 10: 50}
POSITIONS = np.array([(u, v) for v in (1.25, -1.25) for u in (-2.5, 0.0, 2.5)])


def box(*edges):
    mask = np.zeros(SHAPE, dtype=np.uint8)
    mask[tuple(slice(*edge) for edge in edges)] = 1
    return mask


MASKS = {
    "PTV": box((3, 5), (5, 9), (5, 11)),
    "CORD": box((1, 7), (11, 13), (8, 11)),
    "BODY": box((1, 7), (3, 13), (2, 17)),
}


def write_portpy(folder, *, merged=False):
    """Returns the map from CT voxels to rows, and each beam's matrix. With `merged`, one voxel lies off the grid."""
    rng = np.random.default_rng(0)
    numbers = rng.permutation(np.arange(1, np.prod(BLOCKS) + 1)).reshape(BLOCKS)
    numbers[numbers == numbers.max()], numbers[0, 0, 0] = numbers[0, 0, 0], 0  # PortPy's structures never hold row 0
    row_map = np.full(SHAPE, -1, dtype=np.int32)
    inside = tuple(slice(start, start + n * step) for start, n, step in zip(CORNER, BLOCKS, BLOCK, strict=True))
    row_map[inside] = np.kron(numbers, np.ones(BLOCK, dtype=int))
    if merged:
        row_map[3:5, 5:7, 8] = row_map[3, 5, 7]
    (folder / "Beams").mkdir(parents=True)

    def stored(file, name, values):
        with h5py.File(folder / ("Beams" if file.startswith("Beam_") else "") / file, "a") as opened:
            opened[name] = values
        return f"{file}/{name}"

    described = {
        "CT_MetaData": {
            "origin_xyz_mm": ORIGIN_XYZ,
            "resolution_xyz_mm": RESOLUTION_XYZ,
            "size_xyz_mm": SHAPE[::-1],
            "direction": [1, 0, 0, 0, 1, 0, 0, 0, 1],
            "ct_hu_3d_File": stored("CT_Data.h5", "ct_hu_3d", 1000 * (MASKS["BODY"].astype(np.int16) - 1)),
        },
        "OptimizationVoxels_MetaData": {
            "ct_origin_xyz_mm": ORIGIN_XYZ,
            "ct_voxel_resolution_xyz_mm": RESOLUTION_XYZ,
            "dose_voxel_resolution_xyz_mm": np.multiply(RESOLUTION_XYZ, BLOCK[::-1]).tolist(),
            "ct_to_dose_voxel_map_File": stored("OptimizationVoxels_Data.h5", "ct_to_dose_voxel_map", row_map),
        },
        "StructureSet_MetaData": [
            {"name": name, "structure_mask_3d_File": stored("StructureSet_Data.h5", name, mask)}
            for name, mask in MASKS.items()
        ],
        "PlannerBeams": {"IDs": list(GANTRY)},
    }
    matrices = []
    for number, gantry in GANTRY.items():
        file, shape = f"Beam_{number}_Data.h5", (row_map.max() + 1, len(POSITIONS))
        matrix = (rng.random(shape) * (rng.random(shape) < 0.7)).astype(np.float32)
        matrix[-1, -1] = 0.5  # PortPy takes a matrix's shape from its last entries
        matrices.append(matrix)
        columns = {
            "id": np.arange(shape[1]),
            "width_mm": np.full(shape[1], 2.5),
            "height_mm": np.full(shape[1], 2.5),
            "position_x_mm": POSITIONS[:, 0],
            "position_y_mm": POSITIONS[:, 1],
            "MLC_leaf_idx": (POSITIONS[:, 1] < 0).astype(int),
        }
        stored(file, "BEV_structure_contour_points/PTV/0", [(-9.0, -9.0), (9, -9), (9, 9), (-9, 9)])
        entries = np.column_stack([*np.nonzero(matrix), matrix[matrix != 0]])
        described[f"Beams/Beam_{number}_MetaData"] = {
            "ID": number,
            "gantry_angle": gantry,
            "collimator_angle": 0,
            "couch_angle": 0,
            "iso_center": {"x_mm": -2.5, "y_mm": 39.75, "z_mm": 107},
            "beamlets": {f"{key}_File": stored(file, f"beamlets/{key}", values) for key, values in columns.items()},
            "BEV_structure_contour_points_File": f"{file}/BEV_structure_contour_points",
            "influenceMatrixSparse_File": stored(file, "inf_matrix_sparse", entries),
            "influenceMatrixSparse_tol": 0.0,
        }
    for name, content in described.items():
        (folder / f"{name}.json").write_text(json.dumps(content))
    return row_map, matrices


def at_ct_voxels(case, dose):
    """A dose on the case's grid, looked up by position at the centre of each CT voxel."""
    steps = [
        np.abs(ORIGIN_XYZ[2 - axis] + RESOLUTION_XYZ[2 - axis] * np.arange(count)[:, None] - case.grid.axis_mm(axis))
        for axis, count in enumerate(SHAPE)
    ]
    return dose.reshape(case.shape)[np.ix_(*(step.argmin(axis=1) for step in steps))]
