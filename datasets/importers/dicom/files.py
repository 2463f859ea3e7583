"""The DICOM files in a folder or a zip, told by content. A zip is read in memory: nothing is unpacked to disk.

Messages quote only the plainest of file names, because files and folders are often named after the patient.
"""

import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from bixel.datasets.errors import InputError

if TYPE_CHECKING:
    from pydicom import Dataset

MAX_FILES = 200_000
MAX_UNPACKED_BYTES = 20 * 10**9
MAX_FILE_BYTES = 2 * 10**9
PREAMBLE = 128
PLAIN_NAME = re.compile(
    r"(ct|r[spd]|rt|ss|struct(ures?)?|plan|dose|im(g|age)?|slice|dcm|[-_. ]|\d{1,5}(?!\d))+", re.IGNORECASE
)
ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError)


@dataclass(frozen=True)
class File:
    name: str  # within the source, with forward slashes
    size: int
    open: Callable[[], IO[bytes]]
    number: int = 1  # in the order of the source's names

    @property
    def label(self) -> str:
        name = self.name.rpartition("/")[2]
        plain = len(name) <= 24 and sum(map(str.isdigit, name)) <= 5 and PLAIN_NAME.fullmatch(name)
        return f"file {name}" if plain else f"file number {self.number} by name, of {self.size:,} bytes"

    def is_stub(self) -> bool:
        """Whether it is named as DICOM, and ends before it could show that it is."""
        return self.size < PREAMBLE + 4 and self.name.casefold().endswith(".dcm")

    def is_dicom(self) -> bool:
        with self.open() as stream:
            return _begins_as_dicom(stream.read(PREAMBLE + 4))

    def content(self) -> int:
        """A hash, which tells a copy from an edited file that kept its UID."""
        with self.open() as stream:
            return hash(stream.read())

    def read(self, *, pixels: bool) -> "Dataset":
        import pydicom
        from pydicom import uid

        if self.size > MAX_FILE_BYTES:
            raise InputError(
                f"A DICOM file has {self.size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. Give only the planning "
                "CT and its structure set."
            )
        with self.open() as stream:
            content = stream.read()
        if content.startswith(b"DICM") and content[PREAMBLE : PREAMBLE + 4] != b"DICM":
            content = bytes(PREAMBLE) + content
        dataset = pydicom.dcmread(io.BytesIO(content), force=True, stop_before_pixels=not pixels)
        if "TransferSyntaxUID" not in dataset.file_meta:  # pydicom finds the encoding, but its decoders do not ask it
            implicit, little = dataset.original_encoding
            explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
            dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
        return dataset


def is_cut_short(dataset: "Dataset") -> bool:
    """pydicom reads what there is of a last value, and says nothing."""
    if not len(dataset):
        return True
    last: Any = dataset.get_item(max(dataset.keys()))
    return bool(last.is_raw and last.length != 0xFFFFFFFF and len(last.value or b"") < last.length)


def _begins_as_dicom(head: bytes) -> bool:
    """The magic word, with or without its preamble, or else an early tag of group 2 or 8 and its type or length."""
    if b"DICM" in (head[:4], head[PREAMBLE:]):
        return True
    tagged = head[:2] in (b"\2\0", b"\10\0", b"\0\10") and 0 in head[2:4]
    return tagged and (head[4:6].isalpha() or head[5:8] == bytes(3))


def _is_zip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) == b"PK\3\4"


def files_below(folder: Path) -> Iterator[Path]:
    """At any depth, and through links."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in seen:  # a link that leads back
            folders.clear()
            continue
        seen.add(real)
        folders.sort()
        yield from filter(Path.is_file, (Path(parent, name) for name in names))


def _on_disk(path: Path, name: str) -> File:
    return File(name, path.stat().st_size, lambda: path.open("rb"))


def _in_zip(archive: zipfile.ZipFile) -> list[File]:
    members = [member for member in archive.infolist() if not member.is_dir()]
    # zipfile never yields more than the size that a member declares.
    if (size := sum(member.file_size for member in members)) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"The zip unpacks to {size:,} bytes, and the limit is {MAX_UNPACKED_BYTES:,}. Give only the planning CT "
            "and its structure set."
        )
    if any(member.flag_bits & 1 for member in members):
        raise InputError("The zip is protected by a password. Unpack it, and give the folder.")
    known = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
    if any(member.compress_type not in known for member in members):
        raise InputError("The zip uses a compression that Python lacks, such as Deflate64. Unpack it; give the folder.")
    return [File(m.filename.replace("\\", "/"), m.file_size, partial(archive.open, m)) for m in members]


def _counted(files: Iterable[File]) -> list[File]:
    listed = list(islice(files, MAX_FILES + 1))
    if len(listed) > MAX_FILES:
        raise InputError(f"The source holds more than {MAX_FILES:,} files. Give the folder of one patient.")
    return [replace(file, number=n) for n, file in enumerate(sorted(listed, key=lambda file: file.name), start=1)]


@contextmanager
def files_of(path: Path) -> Iterator[list[File]]:
    """Every file of a folder or a zip, at any depth, in the order of their names."""
    try:
        if path.is_dir():
            yield _counted(_on_disk(file, file.relative_to(path).as_posix()) for file in files_below(path))
        elif _is_zip(path):
            with zipfile.ZipFile(path) as archive:
                yield _counted(_in_zip(archive))
        else:
            yield [_on_disk(path, path.name)]
    except ZIP_FAULTS:
        raise InputError("The zip is damaged or cut short. Copy or download it again.") from None
    except PermissionError:
        raise InputError("A file of the source may not be read. Check its permissions.") from None


def is_dicom(path: Path) -> bool:
    with files_of(path) as files:
        return any(file.is_dicom() for file in files)
