"""MATLAB files, v5 (which includes v6 and v7) and v7.3, read into one plain form.

| MATLAB | Python |
| --- | --- |
| struct | dict |
| struct array | list of dicts, in column-major order |
| cell | object array of MATLAB's shape |
| char | str; rows are joined by newlines |
| sparse | SciPy CSC |
| numeric, logical | array of MATLAB's shape and type, so a scalar is 1 × 1 |
| class instance | dict of its properties and "className"; None where it cannot be decoded |
| function handle | None |

SciPy and h5py do the reading. The libraries that wrap them, pymatreader 1.3 and mat73 0.65, cannot take this module's
place: they lose the objectives that matRad saves as class instances, and check no size or type that a file claims.
"""

import io
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.errors import InputError
from bixel.datasets.importers.matobjects import decode_instance
from bixel.datasets.importers.matsizes import MAX_PACKING, Budget, check_v5

HEADER_BYTES = 128
V5, V73 = 0x0100, 0x0200
NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def is_mat(path: Path) -> bool:
    """Whether the file begins as a MAT file does. It may still be damaged."""
    if not path.is_file():
        return False
    header = _header(path)
    return header.startswith(b"MATLAB") or _version(header) is not None


def read_mat(path: Path | str, names: Sequence[str]) -> dict[str, Any]:
    """Those of the named variables that the file holds."""
    path = Path(path)
    header = _header(path)
    version = _version(header)
    if version is None:
        if header.startswith(b"MATLAB") and len(header) < HEADER_BYTES:
            raise _damaged(path, "it is truncated inside its header")
        raise InputError(f"{path} is not a MAT file of version 5 to 7.3. Save it in MATLAB or Octave with -v7.")
    try:
        return _read_v5(path, names, _byte_order(header)) if version == V5 else _read_v73(path, names)
    except (InputError, MemoryError):
        raise
    except EOFError as error:
        raise _damaged(path, str(error)) from None
    except Exception as error:  # SciPy and h5py raise errors of many classes for a damaged file
        raise _damaged(path, f"it is truncated or corrupt ({error})") from None


def _header(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(HEADER_BYTES)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the name and the permissions.") from None


def _byte_order(header: bytes) -> str:
    return "<" if header[126:] == b"IM" else ">"


def _version(header: bytes) -> int | None:
    if header[126:] not in (b"IM", b"MI"):
        return None
    version: int = struct.unpack(f"{_byte_order(header)}H", header[124:126])[0]
    return version if version in (V5, V73) else None


def _damaged(path: Path, fault: str) -> InputError:
    return InputError(f"The MAT file {path} cannot be read: {fault}. Copy or save it again.")


def _cell(items: NDArray[Any], convert: Callable[[Any], Any]) -> NDArray[Any]:
    cell = np.empty(items.shape, dtype=object)
    for place in np.ndindex(items.shape) if items.size else ():
        cell[place] = convert(items[place])
    return cell


def _read_v5(path: Path, names: Sequence[str], byte_order: str) -> dict[str, Any]:
    from scipy.io import loadmat

    budget = Budget(path)
    with path.open("rb") as file:
        check_v5(file, names, byte_order, budget)
        # Without mat_dtype, whole doubles come back in the smallest integer type, and arithmetic on them wraps.
        variables = loadmat(file, variable_names=list(names), mat_dtype=True)
    shared = cache(lambda: _shared_cells_v5(path, byte_order, budget))

    def instance(reference: Any) -> Any:
        return decode_instance(reference, lambda index: _from_v5(shared()[index], lambda nested: None))

    return {name: _from_v5(variables[name], instance) for name in names if name in variables}


def _shared_cells_v5(path: Path, byte_order: str, budget: Budget) -> Any:
    """The cells that hold class instances. They lie in a nameless variable, itself a MAT file with a short header."""
    from scipy.io import loadmat

    nameless = "__function_workspace__"
    with path.open("rb") as outer:
        check_v5(outer, [""], byte_order, budget)
    inner = loadmat(path, variable_names=[nameless])[nameless].tobytes()
    file = io.BytesIO(b"MATLAB".ljust(HEADER_BYTES - 4) + inner[:4] + inner[8:])
    check_v5(file, [""], byte_order, budget)
    return _payload(loadmat(file, variable_names=[nameless], mat_dtype=True)[nameless]["MCOS"].item()).ravel()


def _payload(opaque: Any) -> Any:
    return opaque.item()[-1]  # by place, since SciPy's versions name the fields differently


def _from_v5(value: Any, instance: Callable[[Any], Any]) -> Any:
    from scipy import sparse
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if sparse.issparse(value):
        return _checked(sparse.csc_array(value))
    if isinstance(value, MatlabOpaque):
        return instance(_payload(value))
    if value is None or isinstance(value, MatlabFunction):
        return None
    if value.dtype.names:
        records = [{key: _from_v5(row[key], instance) for key in value.dtype.names} for row in value.ravel(order="F")]
        return records[0] if len(records) == 1 else records
    if value.dtype.kind == "U":
        return "\n".join(value.ravel())
    if value.dtype != object:
        return value
    # SciPy gives a struct without fields as an array that holds None.
    return {} if value.size == 1 and value.item() is None else _cell(value, lambda item: _from_v5(item, instance))


def _read_v73(path: Path, names: Sequence[str]) -> dict[str, Any]:
    import h5py

    # Locks fail on some network file systems, and nothing is written.
    with h5py.File(path, "r", locking=False) as file:
        reader = _V73(file, Budget(path))
        return {name: reader.value(file[name], 0) for name in names if name in file}


@dataclass(frozen=True)
class _V73:
    file: Any
    budget: Budget

    def data(self, node: Any) -> Any:
        if node.nbytes > MAX_PACKING * min(node.id.get_storage_size(), self.file.id.get_filesize()) + 2**20:
            raise ValueError("an array is larger than its stored data allow")
        self.budget.spend(node.nbytes, node.size if node.dtype == object else 0)
        return node[()]

    def value(self, node: Any, depth: int) -> Any:
        self.budget.spend(depth=depth)
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "MATLAB_object_decode" in node.attrs:
            return self._instance(node, depth + 1) if hasattr(node, "shape") else None
        if kind not in {*NUMERIC, "cell", "char", "struct", "canonical empty"}:
            return None
        if "MATLAB_sparse" in node.attrs:
            return _sparse_v73(node, self)
        if node.attrs.get("MATLAB_empty"):
            return _empty_v73(kind, tuple(int(length) for length in self.data(node).ravel()))
        if kind == "struct":
            return self._struct(node, depth + 1)
        values = np.asarray(self.data(node)).T  # HDF5 lists MATLAB's axes in reverse
        if kind == "cell":
            return _cell(values, lambda reference: self.value(self.file[reference], depth + 1))
        if kind == "char":
            rows = np.atleast_2d(values)
            return "\n".join(row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in rows)
        if values.dtype.names:
            return values["real"] + 1j * values["imag"]
        return values.astype(bool) if kind == "logical" else values

    def _instance(self, node: Any, depth: int) -> Any:
        file = self.file
        return decode_instance(self.data(node), lambda n: self.value(file[file["#subsystem#/MCOS"][0, n]], depth))

    def _struct(self, group: Any, depth: int) -> dict[str, Any] | list[dict[str, Any]]:
        fields = {str(key): group[key] for key in group}
        self.budget.spend(arrays=len(fields))
        # A struct array keeps each field as bare references, one an element.
        if not fields or any("MATLAB_class" in field.attrs for field in fields.values()):
            return {key: self.value(field, depth) for key, field in fields.items()}
        columns = [[self.value(self.file[ref], depth) for ref in self.data(field).ravel()] for field in fields.values()]
        records = [dict(zip(fields, values, strict=True)) for values in zip(*columns, strict=True)]
        return records[0] if len(records) == 1 else records


def _empty_v73(kind: str, shape: tuple[int, ...]) -> Any:
    if kind == "struct":
        return [] if 0 in shape else {}
    if 0 not in shape:
        raise ValueError("an empty array has elements")
    return "" if kind == "char" else np.empty(shape, dtype=object if kind == "cell" else np.float64)


def _sparse_v73(group: Any, reader: _V73) -> Any:
    from scipy import sparse

    indptr = reader.data(group["jc"]).ravel().astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(indptr) - 1)
    if "data" not in group:
        return sparse.csc_array(shape)
    entries = slice(indptr[-1])
    data, rows = (reader.data(group[key])[entries] for key in ("data", "ir"))
    return _checked(sparse.csc_array((data, rows.astype(np.int64), indptr), shape=shape))


def _checked(matrix: Any) -> Any:
    """SciPy's kernels trust the indices, and its own check skips them where the last pointer is 0."""
    if (np.diff(matrix.indptr.astype(np.int64)) < 0).any():
        raise ValueError("a sparse matrix's columns are out of order")
    matrix.check_format()
    return matrix
