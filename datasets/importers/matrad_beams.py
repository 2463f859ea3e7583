"""Beams from matRad's `dij` (the matrix), `stf` (the rays) and `pln` (the angles)."""

from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Grid, Indices
from bixel.datasets.anatomy.patient import ImportedBeam
from bixel.datasets.errors import InputError
from bixel.datasets.importers.matrad_fields import Cube, cube_of, field, first, items, number, numbers, text


def planned_beams(
    pln: Any, stf: list[Any], ct: Grid, targets: list[Indices], notes: list[str]
) -> dict[str, Any] | None:
    """The [beams] table for a plan whose dose is yet to be computed."""
    planned = next((beams for beams in (_planned(pln), stf) if _angles(beams)), [])
    if not planned:
        if any(len(numbers(field(setup, "gantryAngles"))) for setup in (pln, field(pln, "propStf"))):
            notes.append("The gantry and couch angles in pln do not pair up, and are not imported. Give [beams].")
        return None
    angles = _angles(planned)
    if (radiation := text(field(planned[0], "radiationMode"))) not in ("", "photons"):
        notes.append(f"The file's plan is for {radiation}. Its angles are offered for photon beams.")
    table: dict[str, Any] = {"gantry": [gantry for gantry, _ in angles], "couch": [couch for _, couch in angles]}
    if (width := number(field(planned[0], "bixelWidth"))) and 1 <= width <= 100:
        table["beamlet_mm"] = width
    elif items(field(planned[0], "bixelWidth")):
        notes.append("The plan's bixelWidth is not a width of 1 to 100 mm, and is not imported.")
    centres = [centre for centre in _isocentres(planned, None, ct, targets) if centre]
    if centres and np.ptp(centres, axis=0).max() > 0.1:
        notes.append(
            "The plan's beams have several isocentres, which are not imported. Bixel uses the targets' centre."
        )
    elif centres and (np.abs(centres[0] - _middle(ct, targets)) > ct.spacing_mm[::-1]).any():
        table["isocentre_mm"] = list(centres[0])  # within a voxel of the targets' centre, it is the default
    return table


def _planned(pln: Any) -> list[dict[str, Any]]:
    """The plan's beams, in the form of `stf` without rays."""
    setup = field(pln, "propStf")
    setup = setup if isinstance(setup, dict) and setup else pln  # the oldest files have no propStf
    gantry, couch = numbers(field(setup, "gantryAngles")), numbers(field(setup, "couchAngles"))
    if len(couch) < 2:
        couch = np.full(len(gantry), couch.sum())
    if len(couch) != len(gantry):
        return []
    centres = numbers(field(setup, "isoCenter"))
    centres = centres.reshape(3, -1).T if len(centres) in (3, 3 * len(gantry)) else np.empty((1, 0))
    return [
        {
            "gantryAngle": gantry[beam, None],
            "couchAngle": couch[beam, None],
            "isoCenter": centres[beam % len(centres)],
            "bixelWidth": field(setup, "bixelWidth"),
            "radiationMode": field(pln, "radiationMode"),
        }
        for beam in range(len(gantry))
    ]


def _angles(beams: list[Any]) -> list[tuple[float, float]]:
    """Each beam's gantry and couch angle, or none if one is missing."""
    pairs = [(number(field(beam, "gantryAngle")), number(field(beam, "couchAngle"))) for beam in beams]
    known = [(gantry, couch) for gantry, couch in pairs if gantry is not None and couch is not None]
    return known if len(known) == len(pairs) else []


def dose_cube(dij: Any, ct: Cube) -> Cube:
    """The cube whose voxels are the matrix's rows."""
    grid = field(dij, "doseGrid")
    if grid is None:
        return ct
    # The axes' lengths, since matRad writes `dimensions` as (y, x, z) and pyRadPlan as (x, y, z).
    shape = tuple(len(numbers(field(grid, axis))) for axis in "zyx")
    if not all(shape):
        raise InputError("dij.doseGrid lacks its axes x, y and z. Compute dij again, or save the file without it.")
    return cube_of(grid, shape, "dij.doseGrid")


def imported_beams(
    dij: Any, stf: list[Any], pln: Any, dose: Cube, ct: Grid, targets: list[Indices], notes: list[str]
) -> list[ImportedBeam]:
    matrix = _matrix(dij, dose, notes)
    labels, rays = numbers(field(dij, "beamNum")), numbers(field(dij, "rayNum"))
    if len(labels) != matrix.shape[1] or not np.isfinite(labels).all():
        raise InputError(
            f"dij.beamNum does not give a beam for each of the matrix's {matrix.shape[1]} columns. Compute dij again, "
            "or save the file without it."
        )
    columns = [np.flatnonzero(labels == label) for label in np.unique(labels)]  # counted from 1 or from 0
    described = next((beams for beams in (stf, _planned(pln)) if len(_angles(beams)) == len(columns)), [])
    angles = _angles(described)
    if not described:
        notes.append(f"Neither stf nor pln describes dij's {len(columns)} beams. Their angles are only labels.")
        described, angles = [None] * len(columns), [(360 * i / len(columns), 0.0) for i in range(len(columns))]
    radiation = text(field(described[0], "radiationMode")) or text(field(pln, "radiationMode"))
    if radiation not in ("", "photons"):
        notes.append(f"The matrix is for {radiation}. Its physical dose is imported, with no biological weighting.")
    centres = _isocentres(described, dij, ct, targets)
    voxels = _row_voxels(matrix, dij, dose)
    return [
        ImportedBeam(
            _renumbered(matrix[:, chosen], voxels),
            *angles[beam],
            isocentre_mm=centres[beam],
            beamlet_mm=number(field(described[beam], "bixelWidth")),
            positions_mm=_positions(described[beam], rays[chosen]) if len(rays) == len(labels) else None,
        )
        for beam, chosen in enumerate(columns)
    ]


def _matrix(dij: Any, dose: Cube, notes: list[str]) -> Any:
    from scipy import sparse

    scenarios = field(dij, "physicalDose")
    scenarios = field(dij, "dose") if scenarios is None else scenarios  # its oldest name
    matrix = first(scenarios)
    if not (sparse.issparse(matrix) or len(numbers(matrix))) or matrix.ndim != 2 or not matrix.shape[1]:
        raise InputError("dij.physicalDose holds no matrix. Compute dij again, or save the file without it.")
    if matrix.shape[0] != dose.grid.size:
        raise InputError(
            f"dij.physicalDose has {matrix.shape[0]} rows, but its grid has {dose.grid.size} voxels. Compute dij "
            "again, or save the file without it."
        )
    if any(getattr(other, "size", 0) for other in items(scenarios)[1:]):
        notes.append("dij holds error scenarios. Only the first matrix, the nominal one, is imported.")
    matrix = sparse.csc_array(matrix)
    if matrix.dtype.kind == "c" or not np.isfinite(matrix.data).all():
        raise InputError("dij.physicalDose holds a NaN entry, or another that is no dose. Compute dij again.")
    return matrix


def _row_voxels(matrix: Any, dij: Any, dose: Cube) -> Indices:
    """The voxel that each row stands for.

    pyRadPlan 0.5, known by the order of its `dimensions`, transposes each slice as if x and y had each other's length.
    That shreds the dose unless the slice is square. Since another version may not do so, the smoother reading is taken.
    """
    slices, rows, columns = dose.grid.shape
    regular = dose.voxels(np.arange(dose.grid.size))
    if rows == columns or numbers(field(dij, "doseGrid", "dimensions")).tolist() != [columns, rows, slices]:
        return regular
    total = matrix.sum(axis=1)

    def roughness(voxels: Indices) -> float:
        cube = np.bincount(voxels, total).reshape(dose.grid.shape)
        return sum(float(np.abs(np.diff(cube, axis=axis)).sum()) for axis in (1, 2))

    return min(regular, np.arange(dose.grid.size).reshape(slices, columns, rows).swapaxes(1, 2).ravel(), key=roughness)


def _renumbered(matrix: Any, voxels: Indices) -> Any:
    from scipy import sparse

    rows = voxels.astype(matrix.indices.dtype)[matrix.indices]
    return sparse.csc_array((matrix.data, rows, matrix.indptr), shape=matrix.shape).tocsr()


def _positions(beam: Any, rays: Floats) -> Floats | None:
    """(u, v) for each column. matRad's beam's-eye view has the source on −y, so u is its x and v its z."""
    points = [numbers(field(ray, "rayPos_bev")) for ray in items(field(beam, "ray"))]
    distinct, place = np.unique(rays, return_inverse=True)
    if not len(points) == len(distinct) == len(rays) or any(len(point) != 3 for point in points):
        return None
    return np.array(points)[place][:, [0, 2]]


def _middle(ct: Grid, targets: list[Indices]) -> Floats:
    voxels = np.unique(np.concatenate(targets)) if any(map(len, targets)) else np.array([0, ct.size - 1])
    return np.asarray(ct.points_mm(voxels).mean(axis=0))


def _isocentres(beams: list[Any], dij: Any, ct: Grid, targets: list[Indices]) -> list[tuple[float, ...] | None]:
    """The isocentres in patient coordinates.

    Before version 3.1, matRad measured them from one voxel outside the cube's first. Files carry no version, so unless
    a newer field settles it, the reading that lies nearer the targets is taken.
    """
    given = [numbers(field(beam, "isoCenter")) for beam in beams]
    if not all(len(centre) == 3 and np.isfinite(centre).all() for centre in given):
        return [None] * len(beams)
    centres = np.array(given)
    if field(dij, "doseGrid", "cubeCoordOffset") is None:
        shifted = centres + np.subtract(ct.origin_mm, ct.spacing_mm)[::-1]
        middle = _middle(ct, targets)
        centres = min(centres, shifted, key=lambda points: float(np.linalg.norm(points - middle)))
    return [tuple(centre) for centre in centres.tolist()]
