"""The properties of MATLAB class instances, which a MAT file keeps apart from its variables.

In a variable, an instance is a reference: the words MARK, the number of axes, their lengths, and an id for each
element. The ids point into one cell array for the whole file. Its first cell is an index, its last holds each class's
default properties, and the third onward hold the values that differ from those. MathWorks does not document this, so
whatever does not fit is None, for the importer to report.
"""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

MARK = 0xDD000000
VERSIONS = (2, 3, 4)
NAMED, STORED = 0, 1  # where a property's value is: among the names, in a cell, or else in the index itself


def decode_instance(reference: Any, cell: Callable[[int], Any]) -> dict[str, Any] | None:
    """One instance's properties, and its class as "className". `cell` reads one of the file's shared cells."""
    try:
        mark, axes, *rest = np.ravel(reference).tolist()
        if mark != MARK or rest[:axes] != [1] * axes:
            return None
        return _instance(rest[axes], cell)
    except (LookupError, ValueError, TypeError, AttributeError, OSError, EOFError, zlib.error):
        return None


def _instance(identity: int, cell: Callable[[int], Any]) -> dict[str, Any] | None:
    index = cell(0).tobytes()
    version, _, *offsets = np.frombuffer(index, "<u4", count=7).tolist()
    if version not in VERSIONS:
        return None
    names = ["", *index[40 : offsets[0]].decode().split("\0")]
    classes, _, instances, properties = (np.frombuffer(index[offsets[i] : offsets[i + 1]], "<u4") for i in range(4))
    kind, _, _, custom, block, _ = instances.reshape(-1, 6)[identity].tolist()
    if custom:  # the class saves itself in a form of its own
        return None
    values = dict(cell(-1).ravel()[kind] or {})
    for name, place, value in _block(properties, block):
        values[names[name]] = names[value] if place == NAMED else cell(value + 2) if place == STORED else value
    return values | {"className": ".".join(names[part] for part in classes.reshape(-1, 4)[kind, :2] if part)}


def _block(words: NDArray[np.uint32], number: int) -> Any:
    """A block is a count and then as many triples, padded to an even number of words."""
    start = 0
    for _ in range(number):
        start += 1 + 3 * int(words[start])
        start += start % 2
    return words[start + 1 : start + 1 + 3 * int(words[start])].reshape(-1, 3).tolist()
