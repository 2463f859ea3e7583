"""Text files as people save them."""

import unicodedata
import warnings
from itertools import islice
from pathlib import Path

from charset_normalizer import from_bytes

from bixel.datasets.errors import InputError, InputWarning

MAX_BYTES = 100_000_000
_PIECE = 1 << 20

# A few accents among numbers cannot tell one code page from another, so only the commonest is offered.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    try:
        with path.open("rb") as file:
            raw = b"".join(islice(iter(lambda: file.read(_PIECE), b""), limit // _PIECE + 1))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > limit:
        raise InputError(f"{path} is over the limit of {limit // 10**6} MB of text. Check that it is the right file.")
    return text_of(raw, path)


def text_of(raw: bytes, path: Path) -> str:
    """Of all of a file, or of a part of it."""
    # The library ranks by likeness to prose. Tables have little, and "−1000" looks worse to it than "âˆ’1000".
    matches = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=100.0, preemptive_behaviour=False)
    match = max(matches, key=lambda own: own.encoding == "utf_8" and "\0" not in str(own), default=None)
    if match is None or "\0" in (text := str(match)):
        raise InputError(f"{path} is not a text file in an encoding that Bixel knows. Save it as UTF-8.")
    if match.encoding == "cp1252":
        message = f"{path} is not UTF-8, and is read as Windows-1252. If a name looks wrong, save it as UTF-8."
        warnings.warn(message, InputWarning, stacklevel=2)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def squeezed(name: str) -> str:
    """A name in which letter case, spaces, underscores and the way of storing accents play no part."""
    return "".join(unicodedata.normalize("NFC", name).casefold().replace("_", " ").split())
