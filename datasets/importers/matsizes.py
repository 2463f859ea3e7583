"""Limits on what a MAT file unpacks to, and a walk through a v5 file that checks its claims before SciPy trusts them.

SciPy allocates whatever a header asks for, and an unknown type of data ends the process.
"""

import math
import struct
import zlib
from collections.abc import Collection
from typing import BinaryIO

from bixel.datasets.errors import InputError

MAX_BYTES = 64 * 10**9  # unpacked, or the computer's memory if that is less
MAX_ARRAYS = 2_000_000  # each cell and each field of a struct is one
MAX_DEPTH = 50
MAX_PACKING = 1100  # deflate cannot shrink data further

_MATRIX, _COMPRESSED = 14, 15
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}  # by type of data
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_CLASS_BYTES = {6: 8, 7: 4, 8: 1, 9: 1, 10: 2, 11: 2, 12: 4, 13: 4, 14: 8, 15: 8}
_PIECE = 1 << 20


class Budget:
    """What is left of the limits while one file is read."""

    def __init__(self, name: object) -> None:
        import psutil

        self.name, self.limit = name, min(MAX_BYTES, psutil.virtual_memory().total)
        self.nbytes = self.arrays = 0

    def spend(self, nbytes: int = 0, arrays: int = 0, depth: int = 0) -> None:
        self.nbytes += nbytes
        self.arrays += arrays
        if self.nbytes > self.limit or self.arrays > MAX_ARRAYS or depth > MAX_DEPTH:
            limit = f"{MAX_ARRAYS:,} cells and fields" if self.arrays > MAX_ARRAYS else f"{self.limit / 1e9:.0f} GB"
            limit = f"{MAX_DEPTH} levels of nesting" if depth > MAX_DEPTH else limit
            raise InputError(
                f"The MAT file {self.name} unpacks to more than the limit of {limit}. If it is not damaged, save it "
                "with fewer variables or beams."
            )


def check_v5(file: BinaryIO, names: Collection[str], order: str, budget: Budget) -> None:
    """Check every variable's header, and all of the named ones. A fault is a ValueError."""
    size, end = file.seek(0, 2), 128
    while end < size:
        file.seek(end)
        kind, length = struct.unpack(f"{order}II", file.read(8).ljust(8, b"\0"))
        end += 8 + length
        if end > size:  # SciPy takes a file that is cut inside a variable it skips for one with no more variables
            raise EOFError(f"it is truncated to {size:,} of at least {end:,} bytes")
        if kind == _COMPRESSED:
            _Walk(file, length, True, order, budget).array(0, names)
        else:
            file.seek(-8, 1)
            _Walk(file, length + 8, False, order, budget).array(0, names)


class _Walk:
    """One variable, read in the order in which SciPy reads it, but with its data skipped."""

    def __init__(self, file: BinaryIO, length: int, packed: bool, order: str, budget: Budget) -> None:
        self.file, self.left, self.order, self.budget = file, length, order, budget
        self.unpacker = zlib.decompressobj() if packed else None
        self.buffer, self.place = b"", 0
        self.most = length * (MAX_PACKING if packed else 1)

    def _take(self, count: int, keep: bool = True) -> bytes:
        taken = b""
        while count > len(self.buffer) - self.place:
            count -= len(self.buffer) - self.place
            taken += self.buffer[self.place :] if keep else b""
            raw = self.unpacker.unconsumed_tail if self.unpacker else b""
            if not raw:
                raw = self.file.read(min(self.left, _PIECE // 16))
                self.left -= len(raw)
            self.buffer, self.place = self.unpacker.decompress(raw, _PIECE) if self.unpacker else raw, 0
            if not self.buffer and (not raw or (self.unpacker and self.unpacker.eof)):
                raise ValueError("a variable ends early")
        self.place += count
        return taken + self.buffer[self.place - count : self.place] if keep else b""

    def _data(self, keep: bool = False) -> tuple[int, bytes]:
        """A data element's number of items, and its bytes if they are to be kept."""
        tag = self._take(8)
        kind, length = struct.unpack(f"{self.order}II", tag)
        small = kind >> 16  # up to four bytes lie in the tag itself
        kind, length = kind & 0xFFFF, small or length
        if kind not in _ITEM_BYTES or small > 4 or length > (_PIECE if keep else self.most):
            raise ValueError("data of an unknown type or an impossible size")
        if small:
            return length // _ITEM_BYTES[kind], tag[4 : 4 + length]
        if not keep:
            self.budget.spend(length)
        content = self._take(length, keep)
        if self.left or self.unpacker or self.place < len(self.buffer):  # some writers leave out the last padding
            self._take(-length % 8, False)
        return length // _ITEM_BYTES[kind], content

    def _integers(self) -> tuple[int, ...]:
        content = self._data(keep=True)[1]
        return struct.unpack(f"{self.order}{len(content) // 4}i", content[: len(content) // 4 * 4])

    def array(self, depth: int, names: Collection[str] | None = None) -> None:
        kind, length = struct.unpack(f"{self.order}II", self._take(8))
        if kind != _MATRIX:
            raise ValueError("something other than an array")
        self.budget.spend(depth=depth)
        if not length:
            return
        flags = struct.unpack(f"{self.order}4I", self._take(16))[2]
        kind, parts = flags & 0xFF, 2 if flags & 0x800 else 1
        shape = () if kind == _OPAQUE else self._integers()
        name = "None" if kind == _OPAQUE else self._data(keep=True)[1].decode("latin1")
        if names is not None and name not in names:
            return
        if min(shape, default=0) < 0 or (kind != _OPAQUE and not 0 < len(shape) <= 32):
            raise ValueError("an array of an impossible shape")
        count = math.prod(shape)
        if kind in _CLASS_BYTES:
            self.budget.spend(count * _CLASS_BYTES[kind])
            if any(self._data()[0] != count for _ in range(parts)):
                raise ValueError("an array whose data do not fit its shape")
        elif kind == _CHAR:
            if max(count, *shape) > max(self._data()[0], _PIECE):
                raise ValueError("a text whose data do not fit its shape")
            self.budget.spend(4 * count)
        elif kind == _SPARSE:
            for _ in range(2 + parts):
                self._data()
        else:
            for _ in range(self._members(kind, count)):
                self.array(depth + 1)

    def _members(self, kind: int, count: int) -> int:
        """How many arrays a container holds, once its own description is passed."""
        if kind not in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
            raise ValueError("an array of an unknown class")
        for _ in range({_OBJECT: 1, _OPAQUE: 3}.get(kind, 0)):
            self._data(keep=True)  # names of the class
        members = count if kind == _CELL else 1
        if kind in (_STRUCT, _OBJECT):
            width = self._integers()
            if len(width) != 1 or width[0] < 1:
                raise ValueError("a struct with impossible field names")
            members = count * (len(self._data(keep=True)[1]) // width[0])
        self.budget.spend(arrays=max(members, count))
        return members
