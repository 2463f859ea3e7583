"""A patient from an OpenKBP folder (Babier et al., Med. Phys. 48:5549).

Each CSV lists C-order indices into a cube whose axes run anterior to posterior, right to left, and head to foot. The
files give no position, so the cube's centre is the origin.
"""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from bixel.datasets.anatomy.grid import Floats, Grid, Image, Indices, Singles
from bixel.datasets.anatomy.patient import GridSpacing, Patient, on_dose_grid
from bixel.datasets.errors import InputError
from bixel.datasets.importers.density import density_of, doubts_about_metal
from bixel.datasets.importers.outline import SOLID_DENSITY, filled
from bixel.datasets.store.case import Case
from bixel.datasets.tables.delimited import OF_CSV, OF_ONE_COLUMN
from bixel.datasets.tables.numerals import readings
from bixel.datasets.tables.records import Record, count_numbers, records_of, values_of
from bixel.datasets.tables.text import read_text

SIDE = 128
WATER = 1024  # the CT value of 0 HU
BODY = "Body"
MAX_DOSE_GY = 500

_SPACING, _CT, _MASK, _DOSE = "voxel_dimensions", "ct", "possible_dose_mask", "dose"
_FLAGS = {"1": True, "1.0": True, "1,0": True, "0": False, "0.0": False, "0,0": False}  # in a mask
_LINK = "openkbp_spacing_mm"
_TARGET = re.compile(r"ptv[ _-]?(\d\d)", re.IGNORECASE)


def is_openkbp(path: Path) -> bool:
    return path.is_dir() and any(_key(file) in (_SPACING, _MASK) for file in _sheets(path))


def read_openkbp(path: Path, grid_mm: GridSpacing) -> Patient:
    files: dict[str, Path] = {}
    for file in _sheets(path):
        if (other := files.setdefault(_key(file), file)) != file:
            raise InputError(f"{path} holds both {other.name} and {file.name}. Remove one.")
    if absent := [f"{name}.csv" for name in (_SPACING, _CT) if name not in files]:
        raise InputError(f"The OpenKBP folder {path} has no {' or '.join(absent)}. Copy the patient's folder again.")
    notes: list[str] = []
    grid = _grid(_spacing(files[_SPACING], notes))
    ct = _cube(files[_CT], _whole, notes)
    if ct.min() < -WATER / 2:
        raise InputError(f"{files[_CT]} holds values down to {ct.min():g}. OpenKBP's are HU + {WATER}: add {WATER}.")
    hounsfield = ct - WATER
    density = density_of(hounsfield)
    notes += doubts_about_metal(hounsfield)
    structures: dict[str, Indices] = {}
    for key, file in files.items():
        if key in (_SPACING, _CT, _MASK, _DOSE):
            continue
        if _TARGET.fullmatch(file.stem) or _lists_voxels(file):
            structures[file.stem] = _mask(file, notes)
        else:
            notes.append(f"{file.name} is not a list of voxels, so it is not imported as a structure.")
    known = [*structures.values(), *([_mask(files[_MASK], notes)] if _MASK in files else [])]
    notes += _stops_early(files[_CT], ct, known)
    body = _body(density, known)
    solid = density > SOLID_DENSITY
    if (apart := np.count_nonzero(solid & ~body)) > 0.02 * np.count_nonzero(solid):
        notes.append(
            f"{apart * grid.voxel_cc:.0f} cc of the CT is solid but apart from the body, and counts as air. If it is "
            "tissue, list its voxels as a structure."
        )
    if BODY.casefold() not in files:
        structures[BODY] = np.flatnonzero(body)
    doses = {name: float(m[1]) for name in structures if (m := _TARGET.fullmatch(name)) and len(structures[name])}
    doses = dict(sorted(doses.items(), key=lambda pair: -pair[1]))
    patient = Patient(
        path.resolve().name,
        grid.size,
        structures,
        list(doses),
        grid,
        Image(grid, density * body),
        defaults={"prescription": doses} if doses else {},
        links={_LINK: list(grid.spacing_mm)},
        notes=notes,
    )
    return on_dose_grid(patient, grid_mm)


def is_from_openkbp(case: Case) -> bool:
    return case.grid is not None and _LINK in case.links


def _grid_in(case: Case, dose: object) -> Grid:
    if not is_from_openkbp(case):
        raise InputError(
            f"{dose} gives no positions, so it fits only a case that was imported from an OpenKBP folder. For this "
            "case, give an RT Dose file."
        )
    return _grid(case.links[_LINK])


def placed_cube(cube: Floats, case: Case) -> tuple[Singles, Grid]:
    """An array in the data set's own axes as (z, y, x), and its grid. A batch's or a channel's axis of 1 may stay."""
    grid = _grid_in(case, "An OpenKBP cube")
    if cube.squeeze().shape not in (grid.shape, (grid.size,)):
        raise InputError(f"The dose has the shape {cube.shape}, and an OpenKBP cube has {grid.shape}.")
    return np.ascontiguousarray(cube.reshape(grid.shape).transpose(2, 0, 1)[::-1], dtype=np.float32), grid


def read_openkbp_dose(path: Path, case: Case, notes: list[str]) -> tuple[Singles, Grid]:
    """An OpenKBP dose.csv in Gy, and its grid in a case that was imported from an OpenKBP folder."""
    grid = _grid_in(case, path)
    dose = _cube(Path(path), lambda values: values.max() <= MAX_DOSE_GY, notes)
    if dose.min() < 0:
        raise InputError(f"{path} holds a negative dose. Give OpenKBP's dose.csv, in Gy.")
    if dose.max() > MAX_DOSE_GY:
        notes.append(f"{path} holds doses up to {dose.max():g}, which are read as Gy. If they are cGy, convert them.")
    notes += _stops_early(Path(path), dose, [_mask(f, []) for f in _sheets(Path(path).parent) if _key(f) == _MASK])
    return dose, grid


def _sheets(folder: Path) -> list[Path]:
    """Hidden files are macOS's shadows and an office program's locks."""
    return [f for f in sorted(folder.iterdir()) if f.suffix.lower() == ".csv" and not f.name.startswith((".", "~$"))]


def _key(file: Path) -> str:
    return "_".join(file.stem.casefold().split())


def _grid(spacing_mm: list[float]) -> Grid:
    return Grid.of((SIDE,) * 3, spacing_mm, -np.array(spacing_mm) * (SIDE - 1) / 2)


def _spacing(file: Path, notes: list[str]) -> list[float]:
    def possible(steps: Floats) -> bool:
        return bool(((steps >= 0.1) & (steps <= 50)).all())

    _, rows = _table(file, 1, notes)
    column = next((c for row in rows[:1] for c, cell in enumerate(row.cells) if readings(cell)), 0)
    if len(rows) == 3 and all(count_numbers(row.cells) == 1 for row in rows):
        steps = values_of(file, rows, column, "a voxel's side", possible)
        if possible(steps):
            return [float(steps[axis]) for axis in (2, 0, 1)]
    raise InputError(f"{file} must hold a voxel's three sides, of 0.1 to 50 mm, one a line. Copy it again.")


def _table(file: Path, columns: int, notes: list[str]) -> tuple[list[str], list[Record]]:
    """The headings, if one of them is "data", and the rows. Titles, and text below the table, are passed over."""
    text = read_text(file)
    if text.count("\n") > 2 * SIDE**3 + 100:
        raise InputError(f"{file} has more lines than the cube has voxels, {SIDE**3:,}. Copy it again.")
    if columns == 1:  # a comma is then a decimal mark, or is left over at a line's end
        records, _ = records_of(file, text.replace(",\n", "\n"), OF_ONE_COLUMN)
    else:
        records, _ = records_of(file, text, OF_CSV)
    named = (place for place, record in enumerate(records[:20]) if "data" in map(str.casefold, record.cells))
    header = next(named, -1)
    headings = [cell.casefold() for cell in records[header].cells] if header >= 0 else []
    rows = [record for record in records[header + 1 :] if header < 0 or record.cells != records[header].cells]
    start = next((n for n, row in enumerate(rows) if count_numbers(row.cells if headings else row.cells[:1])), None)
    if start is None and columns == 1:  # the numbers may have labels before them
        start = next((n for n, row in enumerate(rows) if count_numbers(row.cells)), None)
    for row in rows[:start] if headings else []:
        if re.search(r"\d|nan|inf|n/a|#", " ".join(row.cells), re.IGNORECASE):
            notes.append(f"Line {row.line} of {file.name} gives no voxel, and is not read.")
            break
    rows = [] if start is None else rows[start:]
    while rows and not re.search(r"\d", "".join(rows[-1].cells)):
        rows.pop()
    if rows and rows[-1].line > text.count("\n"):
        notes.append(f"{file.name} stops with no line end, unlike OpenKBP's files. Check that it is not cut short.")
    return headings, rows


def _listed(file: Path, notes: list[str]) -> tuple[Indices, list[Record], int]:
    """Each row's voxel on our grid, where z rises toward the head; the rows; and the column of their values."""
    headings, rows = _table(file, 2, notes)
    index, value = _columns(headings)
    for row in rows:
        if len(row.cells) > (width := max(len(headings), 2)) and count_numbers(row.cells[width:]):
            raise InputError(f"Line {row.line} of {file} has more numbers than the table has columns. Correct it.")
    listed = values_of(file, rows, index, "a voxel's index", _whole)
    return _voxels(file, listed, rows[-1].line if rows else 0), rows, value


def _as_published(file: Path) -> Floats | None:
    """The rows of a file that is just as OpenKBP wrote it, which needs no guessing. A mask has one column."""
    head, _, body = file.read_bytes().replace(b"\r\n", b"\n").partition(b"\n")
    lines = body.count(b"\n")
    if head != b",data" or not body.endswith(b"\n") or body.translate(None, b"0123456789.,\n") or lines > SIDE**3:
        return None
    columns = 1 if body.count(b",\n") == lines else 2
    with suppress(ValueError):
        rows = np.loadtxt(io.BytesIO(body), delimiter=",", usecols=range(columns), ndmin=2)
        return rows if body.count(b",") == lines == len(rows) and _whole(rows[:, 0]) else None
    return None


def _voxels(file: Path, listed: Floats, last_line: int) -> Indices:
    if not (_whole(listed) and ((listed >= 0) & (listed < SIDE**3)).all()):
        raise InputError(f"{file} lists a voxel that is not a whole number from 0 to {SIDE**3 - 1}. Copy it again.")
    if len(np.unique(listed)) < len(listed):
        raise InputError(f"{file} lists a voxel twice, as when a spreadsheet has rounded the indices. Copy it again.")
    if len(listed) > 2 and (np.diff(listed[:-1]) > 0).all() and 5 * listed[-1] < listed[-2]:
        raise InputError(f"{file} is cut short inside the index on line {last_line}. Copy it again.")
    y, x, down = np.unravel_index(listed.astype(np.int64), (SIDE,) * 3)
    return np.asarray(np.ravel_multi_index((SIDE - 1 - down, y, x), (SIDE,) * 3), dtype=np.int64)


def _columns(headings: list[str]) -> tuple[int, int]:
    """The columns of the indices and the values. The first has no name, until pandas or a user gives it one."""
    if "data" not in headings or len(headings) < 2:
        return 0, 1
    others = [column for column, name in enumerate(headings) if name != "data"] or [0]
    named = [column for column in others if re.match("unnamed|voxel|ind[ei]", headings[column])]
    return (named[-1:] or [column for column in others if not headings[column]] or others)[0], headings.index("data")


def _whole(values: Floats) -> bool:
    return bool((values == np.round(values)).all())


def _lists_voxels(file: Path) -> bool:
    """Whether a CSV is meant as a structure, and not a protocol or another dose that is kept in the folder."""
    if (published := _as_published(file)) is not None and published.shape[1] == 1:
        return True
    headings, rows = _table(file, 2, [])
    index, value = _columns(headings)
    bare = [bool(readings(row.cell(index))) and row.cell(value) in ("", *_FLAGS) for row in rows[:1000]]
    return 2 * sum(bare) >= len(bare) if bare else bool(headings) or not read_text(file).strip()


def _mask(file: Path, notes: list[str]) -> Indices:
    if (published := _as_published(file)) is not None and published.shape[1] == 1:
        return np.sort(_voxels(file, published[:, 0], len(published) + 1))
    voxels, rows, value = _listed(file, notes)
    return np.sort(voxels[np.array([_FLAGS.get(row.cell(value), True) for row in rows], dtype=bool)])


def _cube(file: Path, possible: Callable[[Floats], bool], notes: list[str]) -> Singles:
    if (published := _as_published(file)) is not None and published.shape[1] == 2 and possible(published[:, 1]):
        voxels, values = _voxels(file, published[:, 0], len(published) + 1), published[:, 1]
    else:
        voxels, rows, column = _listed(file, notes)
        if not rows:
            raise InputError(f"{file} must give an index and a value for each voxel that it lists. Copy it again.")
        values = values_of(file, rows, column, "its value (there must be a value for each voxel)", possible)
    if np.abs(values).max() > 1e6:
        raise InputError(f"{file} holds the value {np.abs(values).max():g}, which is no dose or CT number. Correct it.")
    cube = np.zeros(SIDE**3, dtype=np.float32)
    cube[voxels] = values
    return cube.reshape((SIDE,) * 3)


def _stops_early(file: Path, cube: Singles, known: list[Indices]) -> list[str]:
    """The files run from front to back, so one that is cut between two lines leaves the patient's back empty."""
    last = np.flatnonzero(cube.any(axis=(0, 2))).max(initial=-1)
    beyond = max((int((voxels // SIDE % SIDE).max(initial=-1)) for voxels in known), default=-1) - last
    if beyond < 2:
        return []
    return [f"{file.name} gives nothing for the patient's last {beyond} planes. Check that it is not cut short."]


def _body(density: Singles, known: list[Indices]) -> NDArray[np.bool_]:
    """The largest solid piece of the CT with its cavities, and the voxels that are known to lie in the patient.

    The possible-dose mask alone would not do: it ends short of the shoulders and the crown, which beams may cross.
    """
    pieces, _ = ndimage.label(density > SOLID_DENSITY)
    body: NDArray[np.bool_] = pieces == 1 + np.bincount(pieces.ravel(), minlength=2)[1:].argmax()
    for voxels in known:
        body.ravel()[voxels] = True
    return filled(body)
