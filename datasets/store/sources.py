"""From whatever a user names as a case (a store, a file, a phantom) to an open case store."""

import os
import re
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bixel.datasets.anatomy.patient import GridSpacing, Patient, spacing_of
from bixel.datasets.errors import InputError, shortage_reported
from bixel.datasets.store.arrays import digest
from bixel.datasets.store.case import Case, PathLike, write_case
from bixel.datasets.store.writing import FORMAT_VERSION, check_destination

if TYPE_CHECKING:
    from bixel.datasets.importers.dicom import Options
    from bixel.datasets.importers.dicom.calibration import DensityTable

PHANTOM = "phantom:"
IMPORT_VERSION = 8  # raise it when an importer or a phantom changes, so that cached stores are made again


def cache_folder() -> Path:
    """Where stores made from source files are kept."""
    if chosen := os.environ.get("BIXEL_CACHE"):
        return Path(chosen).expanduser().resolve()
    return own_cache_folder()


def own_cache_folder() -> Path:
    """The user's own, whereas BIXEL_CACHE may be shared."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bixel"


def writable_cache(name: str) -> Path:
    """A folder in the cache, made if need be. Patients' anatomy is for the user's eyes only."""
    folder = cache_folder() / name
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write Bixel's cache in {folder.parent}: {error.strerror}. Set BIXEL_CACHE to a writable folder."
        ) from None
    return folder


def is_store(source: PathLike) -> bool:
    path = Path(source).expanduser()
    return (path / "zarr.json").is_file() or (path.suffix == ".zarr" and path.is_dir())


def read_patient(source: PathLike, grid_mm: GridSpacing = None, options: "Options | None" = None) -> Patient:
    """Read a source file, or make a phantom, on its dose grid."""
    if str(source).startswith(PHANTOM):
        from bixel.datasets.phantoms import make_phantom

        _refuse(options, f"{source} is a phantom.")
        return make_phantom(str(source).removeprefix(PHANTOM), grid_mm)
    from bixel.datasets.importers import read_source

    return read_source(_existing(source), grid_mm, options)


@shortage_reported()
def import_case(
    source: PathLike,
    path: PathLike,
    *,
    grid_mm: GridSpacing = None,
    series: int | str | None = None,
    structure_set: int | str | None = None,
    density_table: "DensityTable | None" = None,
    overwrite: bool = False,
) -> Case:
    """Write the case store `path` from a file of a known format, or from a phantom.

    `grid_mm` is the dose grid's spacing: one value, or (x, y, z). By default the CT's spacing is kept along each axis
    where it is at least 2.5 mm, and 3 mm is used where the CT is finer.

    For DICOM, `series` and `structure_set` choose among several, each by its number in the list that the error gives,
    its UID, or its path in the source. For DICOM, NIfTI and NRRD, `density_table` is a text file, or rows, of HU and
    relative electron density.
    """
    from bixel.datasets.importers.dicom import Options

    if is_store(source):
        raise InputError(f"{source} is a case store already. Use it as it is, or copy the folder.")
    check_destination(Path(path).expanduser(), overwrite)
    patient = read_patient(source, grid_mm, Options(series, structure_set, density_table))
    return write_case(path, patient, overwrite=overwrite)


@shortage_reported()
def open_case(
    source: PathLike,
    grid_mm: GridSpacing = None,
    options: "Options | None" = None,
    keep: Callable[[Path], None] = lambda _: None,
) -> Case:
    """Open a store; any other source is imported into the cache once, and found there afterwards.

    `keep` is told of each store before that is read or written, so that it can save it from pruning.
    """
    if is_store(source):
        keep(Path(source).expanduser().resolve())
        _refuse(options, f"{source} is a case store.")
        case = Case(source)
        if not _on_grid(case, grid_mm):
            raise InputError(
                f"{source} is stored on another grid than grid_mm = {grid_mm}. Leave grid_mm out, or import its "
                "source again with --grid-mm."
            )
        return case
    fingerprint = _fingerprint(source) + (options.fingerprint() if options else [])
    path, default = _cached(source, fingerprint, grid_mm), _cached(source, fingerprint, None)
    keep(path)
    if path.is_dir():
        return _used(Case(path))
    # A run's job.toml writes the default grid out, and must find the beams that the run computed.
    if default.is_dir():
        keep(default)
    if default.is_dir() and _on_grid(case := Case(default), grid_mm):
        return _used(case)
    writable_cache("cases")
    return write_case(path, read_patient(source, grid_mm, options), shared=True)


def _used(case: Case) -> Case:
    """A store's date is that of its last use, by which the cache is pruned."""
    with suppress(OSError):
        os.utime(case.path)
    return case


def _refuse(options: "Options | None", reason: str) -> None:
    if options:
        from bixel.datasets.importers.dicom import ONLY_DICOM

        raise InputError(f"{reason} {ONLY_DICOM}")


def _on_grid(case: Case, grid_mm: GridSpacing) -> bool:
    return grid_mm is None or bool(case.grid and np.allclose(spacing_of(grid_mm), case.grid.spacing_mm))


def _cached(source: PathLike, fingerprint: list[str], grid_mm: GridSpacing) -> Path:
    stamp = digest(FORMAT_VERSION, IMPORT_VERSION, None if grid_mm is None else spacing_of(grid_mm), fingerprint)
    path = Path(source).expanduser()
    # The folder or zip of a DICOM export is often named after the patient.
    stem = "case" if path.is_dir() or zipfile.is_zipfile(path) else re.sub(r"[^A-Za-z0-9]+", "-", path.stem)[:40]
    return cache_folder() / "cases" / f"{stem}-{stamp[:16]}.zarr"


def _existing(source: PathLike) -> Path:
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"The case {path} does not exist. Name a case store, a file to import, or {PHANTOM}NAME.")
    return path


def _fingerprint(source: PathLike) -> list[str]:
    """The content of a source, hashed: a size and a date can stay the same while the patient changes."""
    if str(source).startswith(PHANTOM):
        return [str(source)]
    from bixel.datasets.importers.dicom.files import files_below

    path = _existing(source)
    hashes = []
    for file in sorted(files_below(path)) if path.is_dir() else [path]:
        if file.is_file():
            hashes.append(file.relative_to(path).as_posix())
            with file.open("rb") as stream:
                while piece := stream.read(1 << 24):
                    hashes.append(digest(np.frombuffer(piece, dtype=np.uint8)))
    return hashes
