"""Text files as people save them."""

import codecs
import warnings
from itertools import islice
from pathlib import Path

from bixel.datasets.errors import InputError, InputWarning

MAX_BYTES = 100_000_000
_PIECE = 1 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Windows-1252; with any line ends."""
    try:
        with path.open("rb") as file:
            raw = b"".join(islice(iter(lambda: file.read(_PIECE), b""), limit // _PIECE + 1))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > limit:
        raise InputError(f"{path} is over the limit of {limit // 10**6} MB of text. Check that it is the right file.")
    encodings = [name for mark, name in _MARKS if raw.startswith(mark)][:1]
    if not encodings and b"\0" in raw:
        encodings = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding == "utf-8-sig" and _mostly_utf8(raw):  # as Windows-1252, all its accents would be garbled
                line = error.object.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"{path} is partly UTF-8, but line {line} is not. Retype that line, or save the file as UTF-8."
                ) from None
            continue
        if "\0" not in text:
            if encoding == "cp1252":  # a guess: nothing in the file tells one code page from another
                message = f"{path} is not UTF-8, and is read as Windows-1252. If a name looks wrong, save it as UTF-8."
                warnings.warn(message, InputWarning, stacklevel=2)
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not a text file in an encoding that Bixel knows. Save it as UTF-8.")


def _mostly_utf8(raw: bytes) -> bool:
    text = raw.decode("utf-8", errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return 2 * text.count("\N{REPLACEMENT CHARACTER}") <= beyond_ascii


def squeezed(name: str) -> str:
    """What is left of a name where letter case, spaces and underscores play no part."""
    return "".join(name.casefold().replace("_", " ").split())
