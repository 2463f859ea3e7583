"""Seeded damage to valid files: each parser gives a result or an InputError, soon and in little memory.

BIXEL_FUZZ_ROUNDS=5000 pytest tests/datasets/test_fuzz.py runs more rounds.
"""

import io
import os
import random
import re
import struct
import time
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from openpyxl import Workbook
from scipy import sparse
from scipy.io import savemat
from test_matrad import AXES, RESOLUTION, SHAPE, cell, new, old, plan, row

from bixel.datasets.errors import InputError
from bixel.datasets.importers import read_source
from bixel.datasets.importers.dicom.calibration import checked_table
from bixel.datasets.importers.matfile import read_mat
from bixel.datasets.importers.matrad_machine import read_machine
from bixel.datasets.importers.openkbp import _cube, _lists_voxels, _mask, _spacing
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.goals import parse_requirement
from bixel.pipeline.aims.protocol import goals_for_case

pytestmark = pytest.mark.filterwarnings("ignore")

ROUNDS = int(os.environ.get("BIXEL_FUZZ_ROUNDS", 40))
MAX_SECONDS, MAX_BYTES = 10, 100e6
WORDS = [0, 1, 2, 5, 9, 14, 15, 17, 255, 0x806, 0x10001, 10**6, 10**9, 2**31 - 1, 2**32 - 1]
TOKENS = [
    *'",;\t\n\0 .-#|=%<(',
    "nan",
    "1e999",
    "1,250",
    "1.250",
    "9" * 400,
    "²",
    "−",
    "sep=",
    "data",
    "HU",
    " " * 5000,
]
VALUES = [[], "", "x", np.nan, -1.0, 0.0, 1e300, 1j, {}, {"x": 1}, np.ones((2, 2)), np.ones((2, 1, 2, 2)), [1.0, 2, 3]]
VALUES += [cell(), cell("x", 1), cell(np.empty((0, 0))), sparse.eye_array(2, format="csc"), np.zeros(2, [("x", "f8")])]

CASE = {
    "ct": {"cube": cell(np.ones(SHAPE)), "cubeHU": cell(np.zeros(SHAPE)), "resolution": RESOLUTION, **AXES},
    "cst": np.stack([row("T", objectives=[new("EUD", 20, 4)]), row("O", "OAR", [3], 2, [old("mean")])]),
    "pln": plan([10, -6, 0])
    | {"numOfFractions": 5, "DRx": 50, "RxStruct": 1, "bioModel": "none", "multScen": "nomScen"},
}
DIJ = {
    "doseGrid": {**AXES, "resolution": RESOLUTION, "dimensions": [3, 4, 2]},
    "physicalDose": cell(sparse.eye_array(24, 2, format="csc")),
    "beamNum": [1, 2],
    "rayNum": [1, 1],
}
KERNEL = {"SSD": 900, "kernel1": [1, 0], "kernel2": [1, 0], "kernel3": [1, 0]}
MACHINE = {"meta": {"SAD": 1000}, "data": {"m": 0.005, "betas": [1, 2, 3], "kernelPos": [0, 1], "kernel": KERNEL}}
PROTOCOL = "Structure,Metric,Limit (Gy),Note\nPTV,D95%,>= 66.5,boost\n,V20Gy,<= 30%,\nCord,Dmax,< 4 500 cGy,\n"


def survives(read, make, path):
    refused = 0
    for seed in range(ROUNDS):
        path.write_bytes(make(random.Random(seed)))
        tracemalloc.start()
        start = time.process_time()
        try:
            read(path)
        except InputError:
            refused += 1
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert time.process_time() - start < MAX_SECONDS and peak < MAX_BYTES, f"seed {seed}"
    assert 0 < refused < ROUNDS  # the damage is neither always harmless nor always fatal


def damaged(rng, content, start=0):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 3])):
        place = rng.randrange(start, len(content) - 4)
        if rng.random() < 0.6:
            struct.pack_into("<I", content, place // 4 * 4, rng.choice(WORDS))
        else:
            content[place] ^= 1 << rng.randrange(8)
    return bytes(content[: rng.randrange(len(content))] if rng.random() < 0.1 else content)


def mistyped(rng, text):
    for _ in range(rng.choice([1, 1, 2, 5])):
        place = rng.randrange(len(text) + 1)
        text = text[:place] + rng.choice([*TOKENS, "", text[place // 2 : place]]) + text[place + rng.randrange(3) :]
    return (text[: rng.randrange(len(text) + 1)] if rng.random() < 0.1 else text).encode()


def retyped(rng, value):
    """A copy with one part replaced by a value of another kind."""
    if isinstance(value, dict) and rng.random() < 0.9:
        key = rng.choice(list(value))
        return value | {key: retyped(rng, value[key])}
    if isinstance(value, np.ndarray) and value.dtype == object and value.size and rng.random() < 0.9:
        value, place = value.copy(), np.unravel_index(rng.randrange(value.size), value.shape)
        value[place] = retyped(rng, value[place])
        return value
    return rng.choice(VALUES)


def v5(variables):
    savemat(file := io.BytesIO(), variables)
    return file.getvalue()


def packed(header, variables):
    return header + b"".join(struct.pack("<II", 15, len(data := zlib.compress(part))) + data for part in variables)


def v73(fill):
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
        fill(file)
    return b"MATLAB 7.3".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]


def stored(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, part in value.items():
            stored(node, key, part)
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=[[ord(letter)] for letter in value], dtype="u2"), "char"
    elif (value := np.atleast_2d(value)).dtype == object:
        parts = [stored(group.file, f"#refs#/{group.name}{name}{n}_", part).ref for n, part in enumerate(value.flat)]
        node, kind = group.create_dataset(name, data=np.reshape(parts, value.shape).T, dtype=h5py.ref_dtype), "cell"
    else:
        node, kind = group.create_dataset(name, data=value.T.astype(float)), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def read_case(path):
    return read_source(path, None)


@pytest.mark.parametrize("variables", [CASE, CASE | {"dij": DIJ}, {"machine": MACHINE}], ids=["plan", "dij", "machine"])
@pytest.mark.parametrize("damage", ["bytes", "packed", "values"])
def test_v5_files(tmp_path, variables, damage):
    whole, parts = v5(variables), [v5({name: value})[128:] for name, value in variables.items()]

    def make(rng):
        key = rng.choice(list(variables))
        if damage == "values":
            return v5(variables | {key: retyped(rng, variables[key])})
        if damage == "bytes":
            return damaged(rng, whole, 120)
        return packed(whole[:128], [damaged(rng, p) if k == key else p for k, p in zip(variables, parts, strict=True)])

    survives(read_machine if "machine" in variables else read_case, make, tmp_path / "a.mat")


def test_v73_files(tmp_path):
    small = {"ct": {"cube": np.ones(SHAPE), "resolution": [3, 4, 5]}, "cst": row("T")[None, :5]}
    whole = v73(lambda file: [stored(file, name, value) for name, value in small.items()])
    survives(read_case, lambda rng: damaged(rng, whole, 512), tmp_path / "a.mat")


def test_sizes_that_a_mat_file_claims_are_not_believed(tmp_path):
    def hollow(file):
        file.create_dataset("x", (2000,) * 3, "f8", chunks=True).attrs["MATLAB_class"] = np.bytes_("double")

    def circular(file):
        node = file.create_dataset("x", (1, 1), h5py.ref_dtype)
        node[0, 0], node.attrs["MATLAB_class"] = node.ref, np.bytes_("cell")

    cells = v5({"x": cell(1, 2, 3)}).replace(struct.pack("<2i", 1, 3), struct.pack("<2i", 40_000, 40_000), 1)
    for content, words in [(cells, "2,000,000 cells"), (v73(hollow), "larger than"), (v73(circular), "50 levels")]:
        (tmp_path / "a.mat").write_bytes(content)
        with pytest.raises(InputError, match=words):
            read_mat(tmp_path / "a.mat", ["x"])


def openkbp_cube(path):
    return _cube(path, lambda values: values.max() < 500, [])


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (lambda path: parse_requirement(path.read_bytes().decode()), " D0.15cc  <=  4 500.25 cGy "),
        (checked_table, 'Scanner 2\nHU,Density\n"-1,000",0.001\n-700,0.29\n0,1\n1250,1.695\n'),
        (checked_table, "Plug;HU;g/cm3;RED\nAir;-1.000;0;0\nWater;0;1;1\nBone;1.250;1,82;1,695\n"),
        (openkbp_cube, ",data\n500100,7.125\n500101,70.5\n500102,0.25\n"),
        (lambda path: (_lists_voxels(path), _mask(path, [])), ",data\n500100,\n500101,\n500102,\n"),
        (lambda path: _spacing(path, []), "3.906e+00\n3.906e+00\n2.5\n"),
    ],
    ids=["goal", "density", "named density", "dose", "mask", "spacing"],
)
def test_texts(tmp_path, read, text):
    survives(read, lambda rng: mistyped(rng, text), tmp_path / "a.csv")


@pytest.mark.parametrize("kind", ["text", "workbook"])
def test_protocols(tmp_path, kind):
    case = Case.from_matrices(tmp_path / "c.zarr", [sparse.eye(2).tocsr()], {"PTV": [0], "Cord": [1]})
    book = Workbook()
    for line in PROTOCOL.splitlines():
        book.active.append(line.split(","))
    book.active.merge_cells("A2:A3")
    book.save(saved := io.BytesIO())

    def workbook(rng):
        with zipfile.ZipFile(saved) as source, zipfile.ZipFile(changed := io.BytesIO(), "w") as target:
            for name in source.namelist():
                xml = source.read(name)
                if "sheet1" in name:  # within values and texts, so that it is mostly still XML
                    found = rng.choice(list(re.finditer(rb'(?<==")[^"]+|(?<=>)[^<]+', xml)))
                    xml = xml[: found.start()] + mistyped(rng, found[0].decode()) + xml[found.end() :]
                target.writestr(name, xml)
        return damaged(rng, changed.getvalue()) if rng.random() < 0.3 else changed.getvalue()

    make = workbook if kind == "workbook" else lambda rng: mistyped(rng, PROTOCOL)
    survives(lambda path: goals_for_case(path, case), make, tmp_path / "protocol")
