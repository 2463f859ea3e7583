"""Reads the tests' PortPy patient with PortPy's own classes and with Bixel, and compares the two.

pip install --no-deps portpy==1.2.0 && pip install natsort pandas shapely tabulate
python -m benchmarks.portpy_reader
"""

import importlib
import importlib.util
import sys
import tempfile
import types
from pathlib import Path

import numpy as np

import bixel
from benchmarks.common import ROOT

sys.path.insert(0, str(ROOT / "tests"))
from portpy_files import MASKS, at_ct_voxels, write_portpy


def portpy_modules(*names):
    """PortPy's packages import its optimisers and plots, which its readers do not need, so they are stood in for."""
    root = Path(importlib.util.find_spec("portpy").origin).parent
    for package, folder in (("portpy", root), ("portpy.photon", root / "photon")):
        sys.modules[package] = types.ModuleType(package)
        sys.modules[package].__path__ = [str(folder)]
    return [importlib.import_module(f"portpy.photon.{name}") for name in names]


def main(scratch):
    explorer, ct, structures, beam, influence = portpy_modules(
        "data_explorer", "ct", "structures", "beam", "influence_matrix"
    )
    write_portpy(scratch / "Patient")
    data = explorer.DataExplorer(data_dir=str(scratch))
    data.patient_id = "Patient"
    held = structures.Structures(data)
    theirs = influence.InfluenceMatrix(ct=ct.CT(data), structs=held, beams=beam.Beams(data))
    case = bixel.import_case(scratch / "Patient", scratch / "case.zarr")
    fluence = np.random.default_rng(0).random(theirs.A.shape[1])
    ours = sum(case.matrix(i) @ part for i, part in enumerate(np.split(fluence, len(case.beams))))
    np.testing.assert_allclose(at_ct_voxels(case, ours), theirs.dose_1d_to_3d(dose_1d=theirs.A @ fluence), rtol=1e-5)
    for name in MASKS:
        mask = np.isin(np.arange(case.voxels), case.structures[name])
        np.testing.assert_array_equal(at_ct_voxels(case, mask), held.get_structure_mask_3d(name))
    print("PortPy and Bixel agree on the dose in every CT voxel, and on every structure.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
