"""Zarr 3 groups whose arrays are one raw chunk each, with a checksum.

Any Zarr reader opens them, but the Zarr library takes no part here, so none of its settings can change a store. A chunk
goes straight between the file and the array: that saves two copies of each matrix, and Zarr would read a missing chunk
as zeros.
"""

import errno
import json
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from bixel.datasets.errors import InputError, shortage_reported

ALIGNMENT = 64  # a cache line, so that no vector load straddles two
STALE_SECONDS = 86_400.0  # after which a scratch folder has no writer, whatever the clocks say
_PART = re.compile(r"\.(.*)\.[0-9a-f]{12}\.part")


def digest(*parts: Any) -> str:
    """A short hash of arrays and JSON values."""
    state = xxhash.xxh3_128()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(_bytes_of(part))
        else:
            state.update(json.dumps(part, sort_keys=True).encode())
    return state.hexdigest()[:24]


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> NDArray[Any]:
    size = int(np.prod(shape, dtype=np.int64)) * np.dtype(dtype).itemsize
    raw = np.empty(size + ALIGNMENT, dtype=np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return np.ndarray(shape, dtype, buffer=raw.data, offset=start)


def _bytes_of(array: NDArray[Any]) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def _chunk(folder: Path, dimensions: int) -> Path:
    return folder.joinpath("c", *["0"] * dimensions)


def _write_metadata(
    folder: Path, node_type: str, attributes: Mapping[str, Any], mode: int = 0o777, **keys: Any
) -> None:
    folder.mkdir(mode, parents=True)
    metadata = {"zarr_format": 3, "node_type": node_type, **keys, "attributes": dict(attributes)}
    (folder / "zarr.json").write_text(json.dumps(metadata, indent=2), encoding="utf-8")


def write_group(
    folder: Path, attributes: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], *, private: bool = False
) -> None:
    """Only its owner can enter a `private` group."""
    _write_metadata(folder, "group", attributes, 0o700 if private else 0o777)
    for name, array in arrays.items():
        _write_metadata(
            folder / name,
            "array",
            {"checksum": digest(array)},
            shape=array.shape,
            data_type=array.dtype.name,
            chunk_grid={"name": "regular", "configuration": {"chunk_shape": [max(1, n) for n in array.shape]}},
            chunk_key_encoding={"name": "default", "configuration": {"separator": "/"}},
            fill_value=array.dtype.type(0).item(),
            codecs=[{"name": "bytes", "configuration": {"endian": "little"}}],
        )
        if array.size:
            chunk = _chunk(folder / name, array.ndim)
            chunk.parent.mkdir(parents=True)
            chunk.write_bytes(_bytes_of(array))


def _metadata(folder: Path) -> dict[str, Any]:
    try:
        metadata: dict[str, Any] = json.loads((folder / "zarr.json").read_bytes())
        metadata["attributes"].keys()
    except FileNotFoundError:
        raise _damaged(folder / "zarr.json", "is missing") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise _damaged(folder / "zarr.json", "is corrupt") from None
    return metadata


def read_attributes(folder: Path) -> dict[str, Any]:
    return dict(_metadata(folder)["attributes"])


def read_array(folder: Path) -> NDArray[Any]:
    metadata = _metadata(folder)
    try:
        array = aligned_empty(tuple(metadata["shape"]), metadata["data_type"])
    except (KeyError, TypeError, ValueError):
        raise _damaged(folder / "zarr.json", "is corrupt") from None
    if not array.size:
        return array
    chunk = _chunk(folder, array.ndim)
    try:
        with chunk.open("rb") as file:
            length = file.readinto(_bytes_of(array))
    except FileNotFoundError:
        raise _damaged(chunk, "is a missing chunk") from None
    if length != array.nbytes:
        raise _damaged(chunk, f"is a corrupt chunk, truncated to {length} of {array.nbytes} bytes")
    if digest(array) != metadata["attributes"].get("checksum"):
        raise _damaged(chunk, "is a corrupt chunk: its checksum does not match")
    return array


def _damaged(path: Path, fault: str) -> InputError:
    return InputError(f"{path} {fault}. Restore it from a copy, or make the store again from its source.")


def check_format(folder: Path, kind: str, newest: int) -> dict[str, Any]:
    """The attributes of a store of the given kind that this version can read."""
    if not folder.exists():
        raise InputError(f"{folder} does not exist.")
    attributes = read_attributes(folder) if (folder / "zarr.json").is_file() else {}
    if attributes.get("bixel") != kind:
        raise InputError(f"{folder} is not a Bixel {kind} store.")
    if not isinstance(attributes.get("format_version"), int):
        raise _damaged(folder / "zarr.json", "has no format version")
    if attributes["format_version"] > newest:
        raise InputError(
            f"{folder} has format version {attributes['format_version']}, from a newer Bixel; this one reads up to "
            f"version {newest}. Upgrade Bixel."
        )
    return attributes


def _sync(path: Path) -> None:
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EBADF):  # not every file system can
            raise


def _sync_tree(scratch: Path) -> None:
    """Otherwise a node that loses power may leave the new name on the disk, and not what it names."""
    paths = list(scratch.rglob("*"))
    if any(path.name == "zarr.json" for path in paths):
        (scratch / "zarr.json").stat()  # gone if the folder was swept away while its writer was suspended
    for path in (*paths, scratch):
        _sync(path)


def stale_parts(parent: Path) -> list[Path]:
    """The scratch folders of writers that were killed long ago."""
    stale = []
    for path in parent.glob(".*.part"):
        with suppress(OSError):
            if _PART.fullmatch(path.name) and path.is_dir() and time.time() - path.stat().st_mtime > STALE_SECONDS:
                stale.append(path)
    return stale


def _sweep(folder: Path, *, rivals: bool) -> None:
    """Remove stale scratch beside a folder that was just published, and with `rivals` any that was meant for it."""
    parts = {path: _PART.fullmatch(path.name) for path in folder.parent.glob(".*.part")}
    useless = [path for path, match in parts.items() if rivals and match and match[1] == folder.name]
    for path in {*useless, *stale_parts(folder.parent)} if parts else ():
        with suppress(OSError):  # renamed first, so that a writer which still lives cannot publish half of it
            shutil.rmtree(path.rename(path.with_name(f".swept.{uuid.uuid4().hex[:12]}.part")))


@contextmanager
def staged(folder: Path, *, replace: bool = False) -> Iterator[Path]:
    """A scratch path that becomes `folder` in one rename once the block succeeds, and is removed if it fails.

    Without `replace`, the first of several writers wins: they all write the same content.
    """
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder.parent}: {error.strerror}. Choose another place.") from None
    if not os.access(folder.parent, os.W_OK):
        raise InputError(f"Cannot write in {folder.parent}. Use a folder, or a copy of the store, that is writable.")
    scratch = folder.with_name(f".{folder.name[:40]}.{uuid.uuid4().hex[:12]}.part")
    old = scratch.with_suffix(".old")
    try:
        with shortage_reported(folder):
            try:
                yield scratch
                _sync_tree(scratch)
            except FileNotFoundError:
                if replace or not folder.is_dir():
                    raise
                return  # another writer won, and swept this one's scratch away
        if replace and folder.exists():
            folder.rename(old)
        try:
            scratch.rename(folder)
        except OSError:
            if old.exists():
                old.rename(folder)
            if replace or not folder.is_dir():
                raise
        _sync(folder.parent)
        _sweep(folder, rivals=not replace)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)
