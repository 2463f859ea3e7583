"""Which beams a job means: stored ones, or ones to compute."""

from dataclasses import replace

import numpy as np
from pydantic import ValidationError

from bixel.datasets.errors import InputError
from bixel.datasets.linac.machines import BUILT_IN, load_machine
from bixel.datasets.store.beam import Beam, beam_label
from bixel.datasets.store.case import Case
from bixel.datasets.tables.toml_tables import input_error
from bixel.pipeline.job.tables import USUAL_GANTRY, BeamsTable, angles_of, calibrated
from bixel.workers.tasks.beams import BeamSpec, Optics

Candidate = Beam | BeamSpec
Angles = tuple[float, float, float]  # gantry, couch, couch_z

USUAL_CUTOFF_MM, USUAL_MARGIN_MM = 50.0, 5.0
MARGIN_VOXELS, NARROW_MM = 1.25, 2.5
OPTICS_DEFAULTS = {
    "machine": BUILT_IN,
    "beamlet_mm": 5.0,
    "margin_mm": USUAL_MARGIN_MM,
    "cutoff_mm": USUAL_CUTOFF_MM,
    "field_mm": [400.0, 400.0],
}
_ANGLE_KEYS = {"gantry", "couch", "couch_z", "combine"}


def choose_beams(
    case: Case,
    table: BeamsTable | None,
    targets: list[str],
    *,
    aimed: bool = True,
    finely: bool = False,
    narrow: bool = False,
) -> tuple[list[Candidate], BeamsTable]:
    """The job's beams, and its [beams] table with every default filled in.

    `targets` are what beams aim at unless the table says otherwise. Computed beams in the store are a cache, and play
    no part: where neither the job nor the case's source gives angles, there are nine equispaced beams.

    `finely` is for plans that are to be right between the voxel centres too. Their usual margin covers the next voxel
    past the target. Were that on the field's edge, the last beamlets would be driven up, unseen between the two.
    `narrow` is for small targets, whose usual beamlets are half as wide.
    """
    given = table.model_dump(exclude_unset=True, exclude_none=True) if table else {}
    imported = [beam for beam in case.imported if beam.scenario is None]
    if imported and set(given) <= _ANGLE_KEYS:
        if table and not table.gantry and (moved := [k for k in ("couch", "couch_z") if any(getattr(table, k))]):
            raise InputError(f"[beams] sets {moved[0]} without gantry. Add gantry, to say which beams are meant.")
        chosen = _match(imported, angles_of(table), case) if table and table.gantry else imported
        if chosen is not None:
            return list(chosen), _table_of(chosen)
    if not case.has_image:
        raise InputError(
            f"[beams] sets {', '.join(sorted(set(given) - _ANGLE_KEYS))}, but the case has no CT to compute beams "
            "from. Use its stored beams: give only gantry, couch and couch_z, or leave [beams] out."
        )
    offered = dict(
        case.defaults.get("beams") or (_table_of(imported).model_dump(exclude_unset=True) if imported else {})
    )
    if "gantry" not in offered:
        offered["gantry"] = USUAL_GANTRY
    if finely and case.grid:
        offered.setdefault("margin_mm", max(USUAL_MARGIN_MM, MARGIN_VOXELS * max(case.grid.spacing_mm)))
    if narrow:
        offered.setdefault("beamlet_mm", NARROW_MM)
    if "gantry" in given:
        offered = {key: value for key, value in offered.items() if key not in _ANGLE_KEYS}
    try:
        filled = BeamsTable.model_validate(OPTICS_DEFAULTS | offered | given)
    except ValidationError as error:
        raise input_error(error, "[beams], with what the case adds to it,") from None
    if aimed and not (filled.targets or targets):
        raise InputError("Nothing tells the beams where to aim. Give an objective an `under` weight, or set targets.")
    optics = _optics(case, filled, targets)
    angles, turned = angles_of(filled), filled.collimator or [0.0]
    if len(turned) not in (1, len(angles)):
        raise InputError(
            f"[beams] has {len(turned)} collimator angles for {len(angles)} beams. Give one, or one for each."
        )
    specs: list[Candidate] = [
        BeamSpec(g % 360, _signed(c), z + 0.0, optics, collimator=turned[n % len(turned)] % 360)
        for n, (g, c, z) in enumerate(angles)
    ]
    chosen_keys = {key: list(getattr(optics, key)) for key in ("isocentre_mm", "field_mm")}
    chosen_keys["targets"] = sorted({case.structure_name(name) for name in filled.targets or targets})
    return specs, filled.model_copy(update={**chosen_keys, "full_kernels": filled.full_kernels is not False})


def along_leaves(candidates: list[Candidate]) -> list[Candidate]:
    """With the rows of computed beamlets where an MLC's leaf pairs are."""
    return [
        replace(c, optics=replace(c.optics, edge_on_axis=True)) if isinstance(c, BeamSpec) else c for c in candidates
    ]


def _signed(angle: float) -> float:
    return angle + 0.0 if -180 <= angle < 360 else angle % 360


def _table_of(beams: list[Beam]) -> BeamsTable:
    return BeamsTable.model_validate({key: [getattr(b, key) for b in beams] for key in ("gantry", "couch", "couch_z")})


def _match(imported: list[Beam], wanted: list[Angles], case: Case) -> list[Beam] | None:
    """The imported beams at these angles. None if one is absent and all can be computed instead."""
    left, chosen = list(imported), []
    for gantry, couch, couch_z in wanted:
        for beam in left:
            turns = np.array([beam.gantry - gantry, beam.couch - couch])
            if np.abs((turns + 180) % 360 - 180).max() < 1e-3 and abs(beam.couch_z - couch_z) < 1e-3:
                chosen.append(beam)
                left.remove(beam)
                break
        else:
            if case.has_image:
                return None
            held = "; ".join(beam.label for beam in imported[:12]) + "; …" * (len(imported) > 12)
            raise InputError(
                f"The case holds no {'further ' * any(b.gantry == gantry for b in chosen)}beam at "
                f"{beam_label(gantry, couch, couch_z)}, and no CT to compute one from. It holds: {held}."
            )
    return chosen


def _optics(case: Case, table: BeamsTable, targets: list[str]) -> Optics:
    assert case.grid and table.machine and table.beamlet_mm and table.cutoff_mm and table.field_mm
    names = sorted({case.structure_name(name) for name in table.targets or targets})
    for name in names:
        if not len(case.structures[name]):
            raise InputError(f"Target {name!r} is empty, so no beam can aim at it.")
    voxels = np.unique(np.concatenate([case.order[:0], *(case.structures[name] for name in names)]))
    isocentre = table.isocentre_mm or np.round(case.grid.points_mm(voxels).mean(axis=0), 3).tolist()
    (machine,) = calibrated([table.machine], table)
    return Optics(
        machine=machine,
        machine_key=load_machine(machine).key,
        targets=tuple(map(case.published, names)),
        isocentre_mm=tuple(coordinate + 0.0 for coordinate in isocentre),
        beamlet_mm=table.beamlet_mm,
        margin_mm=table.margin_mm or 0.0,
        cutoff_mm=table.cutoff_mm,
        field_mm=(table.field_mm[0], table.field_mm[-1]),
        flash_mm=table.flash_mm or 0.0,
    )
