"""A patient from a CT series, with an RT Structure Set, segmentations or both."""

import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bixel.datasets.anatomy.bolus import Bolus
from bixel.datasets.anatomy.grid import Grid, Indices
from bixel.datasets.anatomy.patient import GridSpacing, Patient, dose_grid
from bixel.datasets.anatomy.shape import Shape
from bixel.datasets.importers.density import DEFAULT_TABLE, EXPORT_TABLE
from bixel.datasets.importers.dicom import Options
from bixel.datasets.importers.dicom.calibration import checked_table
from bixel.datasets.importers.dicom.catalogue import catalogue_of
from bixel.datasets.importers.dicom.ct import Series, check_unit, grid_of, image_of, position_of
from bixel.datasets.importers.dicom.files import files_of
from bixel.datasets.importers.dicom.plan import defaults_of
from bixel.datasets.importers.dicom.raster import Shares, shape_of, shares_of
from bixel.datasets.importers.dicom.segmentation import segments_of
from bixel.datasets.importers.dicom.slabs import Slabs, slabs_of
from bixel.datasets.importers.dicom.structure_set import Region, regions_of
from bixel.datasets.importers.images.placing import place_masks
from bixel.datasets.importers.materials import Role, settle_density
from bixel.datasets.importers.outline import SOLID_DENSITY
from bixel.datasets.store.arrays import digest


def patient_of(path: Path, grid_mm: GridSpacing, options: Options) -> Patient:
    notes: list[str] = []
    table = None if options.density_table is None else checked_table(options.density_table, notes)
    with files_of(path) as files, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")  # it quotes values, such as names and dates
        catalogue = catalogue_of(files, notes)
        series, drawn = catalogue.choose(options.series, options.structure_set)
        check_unit(series, notes)
        first = series.slices[0]
        usual = EXPORT_TABLE if first.exported else DEFAULT_TABLE
        ct, position = grid_of(series, notes), position_of(series, notes)
        grid = dose_grid(ct, grid_mm)
        regions = regions_of(drawn, series, notes) if drawn else []
        known = [one.uid for one in catalogue.series]
        masks = segments_of(catalogue.segmentations, series, known, [region.name for region in regions], notes)
        with threadpool_limits(1):  # for products of one slice, threads cost more than they save
            image = image_of(series, ct, grid, usual if table is None else table, notes)
    if drawn is None and not masks:
        notes.append("The source holds no RT Structure Set, so the case has no target. Export it with the CT.")
    slabs = {region.name: _slabs(region, series, ct) for region in regions}
    structures, shapes = _structures(slabs, grid, notes)
    regions = [region for region in regions if region.name in structures]
    segments, their_shapes, their_shares = place_masks(masks, image.grid, grid, notes)
    structures, shapes = structures | segments, shapes | their_shapes
    regions += [Region.of_segment(name) for name in segments]

    def shares_on_ct(name: str) -> Shares:
        return their_shares[name] if name in segments else shares_of(slabs[name], image.grid)

    boluses: list[Bolus] = []
    # A CT that Bixel exported is what is there during treatment, unless someone has drawn more matter on it since.
    if not (first.exported and all(r.exact and r.density is None and r.kind != "BOLUS" for r in regions)):
        if image.density.min() > SOLID_DENSITY and image.density.max() > 1.5 * image.density.min():
            notes.append(
                "The CT shows no air, as if its numbers were offset. Check its Rescale Intercept, and the density "
                "table."
            )
        roles = [Role(region.name, region.kind, region.density, region.number) for region in regions]
        derived, boluses = settle_density(image, position, roles, shares_on_ct, structures, grid, notes)
        structures |= derived
    defaults = defaults_of(catalogue.plans, drawn.uid if drawn else "", regions, position, notes)
    link = {
        "frame_of_reference": first.frame_of_reference,
        "study": first.study,
        "series": first.series,
        "structure_set": (drawn.uid or None) if drawn else None,
    }
    targets = [region.name for region in regions if region.is_target]
    name = f"dicom-{digest(link)[:6]}"  # folders and files are often named after the patient
    return Patient(
        name,
        grid.size,
        structures,
        targets,
        grid,
        image,
        defaults=defaults,
        position=position,
        links={"dicom": link},
        notes=notes,
        shapes=shapes,
        boluses=boluses,
    )


def _slabs(region: Region, series: Series, ct: Grid) -> Slabs:
    z, edges = series.z_mm, series.edges_mm
    if region.slope != series.slope:  # axial contours on a tilted CT lie on none of its slices
        z = ct.axis_mm(0)
        edges = np.append(z, z[-1] + ct.spacing_mm[0]) - ct.spacing_mm[0] / 2
    whole = region.kind == "EXTERNAL"
    return slabs_of(
        region.contours, z, edges, region.slope, exclusive=region.exclusive, whole=whole, complete=region.exact
    )


def _structures(slabs: dict[str, Slabs], grid: Grid, notes: list[str]) -> tuple[dict[str, Indices], dict[str, Shape]]:
    structures, shapes = {}, {}
    half = np.array(grid.spacing_mm) / 2
    low = np.array(grid.origin_mm) - 2 * half
    high = np.array(grid.origin_mm) + 2 * half * grid.shape
    for name, drawn in slabs.items():
        shares = shares_of(drawn, grid)
        voxels = shares.voxels(grid)
        if not len(voxels):
            notes.append(f"Structure {name!r} encloses nothing within the CT, and is left out.")
            continue
        structures[name], shapes[name] = voxels, shape_of(drawn, grid, shares)
        rise = drawn.bounds_mm.mean(axis=0) @ drawn.slope
        heights = [drawn.low_mm.min() - rise, drawn.high_mm.max() - rise]
        least, most = np.column_stack([heights, drawn.bounds_mm[:, ::-1]])
        if (least < low).any() or (most > high).any():
            notes.append(f"Structure {name!r} reaches beyond the CT, and is cut off there.")
        notes += [f"Structure {name!r} {remark}" for remark in drawn.remarks]
    return structures, shapes
