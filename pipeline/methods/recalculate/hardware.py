"""Which of the engine's machines, and which MLC, each beam of a plan is calculated with."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bixel.datasets.errors import InputError
from bixel.datasets.linac.machine_name import MachineName
from bixel.datasets.linac.machines import built_in_for, is_built_in, is_unflattened, load_machine
from bixel.datasets.linac.mlc import Mlc, recognised
from bixel.datasets.linac.treatment import EXPORTED, LAYERED, TreatmentBeam, beams_named
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.tables import calibrated

SAD_TOLERANCE_MM = 2.0
Remarks = defaultdict[str, list[int]]  # the beams that each is about


def on_machines(treatments: Sequence[TreatmentBeam], job: Job, notes: list[str]) -> list[TreatmentBeam]:
    """By [machines], then by [beams] machine, then as the run had it, and then the built-in one of its energy."""
    by_energy = {_plain(energy): name for energy, name in (job.machines or {}).items()}
    energies, usual = dict.fromkeys(map(_energy, treatments)), job.beams.machine if job.beams else None
    if unused := [energy for energy in job.machines or () if _plain(energy) not in map(_plain, energies)]:
        notes.append(f"[machines] names {', '.join(unused)}, but the plan's beams are of {' and '.join(energies)}.")
    mixed = sum(_plain(energy) not in by_energy for energy in energies) > 1
    fitted, remarks = [], Remarks(list)
    chosen = (
        by_energy.get(_plain(_energy(one))) or usual or one.machine or _built_in(one, treatments) for one in treatments
    )
    for one, given in zip(treatments, calibrated(chosen, job.beams), strict=True):
        name = _at_distance(given, one)
        machine, shown = load_machine(name), Path(name).name
        if name == one.machine and machine.key != one.machine_key and not is_built_in(name):
            remarks[f"the machine {shown} has changed since the run, and is used as it is now"].append(one.number)
        if machine.energy_mv:
            differs = one.energy_mv not in (None, machine.energy_mv) or machine.unflattened != _is_fff(one)
        else:
            differs = bool(mixed and usual and _plain(_energy(one)) not in by_energy)
        if differs:
            remarks[f"{_energy(one)} is calculated with the machine {shown}"].append(one.number)
        if name != given:
            text = f"the built-in machine is moved to the plan's source-axis distance, {machine.sad_mm:g} mm"
            remarks[f"{text}. It has no magnetic field, and was not fitted to such a linac"].append(one.number)
        elif one.sad_mm and abs(one.sad_mm - machine.sad_mm) > SAD_TOLERANCE_MM:
            text = f"the source-axis distance is {one.sad_mm:g} mm, and that of the machine {shown}"
            remarks[f"{text} {machine.sad_mm:g} mm, which is used"].append(one.number)
        stated = "FFF" if _is_fff(one) else one.fluence_mode
        fitted.append(replace(one, machine=name, machine_key=machine.key, fluence_mode=stated))
    notes += _said(remarks)
    return fitted


def _is_fff(one: TreatmentBeam) -> bool:
    return "FFF" in one.fluence_mode or bool(one.machine and is_unflattened(one.machine))


def _energy(one: TreatmentBeam) -> str:
    """As a key of [machines]."""
    mode = "FFF" if _is_fff(one) else one.fluence_mode
    return f"{one.energy_mv:g} MV {mode}".strip() if one.energy_mv else "no stated energy"


def _plain(energy: str) -> str:
    return re.sub(r"[\s_-]|mv|(?<=\d)x|(?<=\d)\.0(?!\d)", "", energy.casefold())


def _built_in(one: TreatmentBeam, treatments: Sequence[TreatmentBeam]) -> str:
    """That of the beam's energy and fluence mode. The nearest other would be wrong by 10% or more."""
    usual_mode = _is_fff(one) or not one.fluence_mode
    if one.energy_mv and usual_mode and (name := built_in_for(one.energy_mv, _is_fff(one))):
        return name
    alike = beams_named(other.number for other in treatments if _energy(other) == _energy(one))
    if not one.energy_mv:
        raise InputError(f"{alike}: the plan states no energy. Name the `machine` under [beams].")
    raise InputError(
        f'{alike}: there is no built-in machine of {_energy(one)}. Name one as "{_energy(one)}" = "FILE" under '
        "[machines]. `bixel commission` makes such a file from the linac's beam data."
    )


def _at_distance(name: str, one: TreatmentBeam) -> str:
    """A built-in machine takes the plan's source-axis distance. A file has its own."""
    if not (is_built_in(name) and one.sad_mm) or abs(one.sad_mm - load_machine(name).sad_mm) <= SAD_TOLERANCE_MM:
        return name
    return str(replace(MachineName.of(name), sad_mm=one.sad_mm))


def through_leaves(
    treatments: Sequence[TreatmentBeam], named: Mlc | None, fractions: int, notes: list[str]
) -> list[TreatmentBeam]:
    """The leaves are always the plan's. An MLC gives their leakage, and the speeds."""
    fitted, remarks = [], Remarks(list)
    for one in treatments:
        edges = one.leaf_edges_mm
        alike = recognised(edges)
        if not len(edges):
            mlc, own = None, replace(one, mlc="none")
        elif named:
            mlc, own = named, one
            if one.mlc != LAYERED and not (
                len(named.leaf_edges_mm) == len(edges) and np.allclose(named.leaf_edges_mm, edges, atol=0.1)
            ):
                text = f"the leaves are not those of the {named.name}. They keep their widths, and take its leakage"
                remarks[text].append(one.number)
        elif one.mlc:
            same = alike and (alike.transmission, alike.leaf_gap_mm) == (one.transmission, one.leaf_gap_mm)
            mlc, own = alike if one.mlc == EXPORTED and same else None, one
        else:
            mlc, own = alike or Mlc("generic", tuple(edges)), one
            if mlc is not alike:
                text = (
                    f"the MLC of {len(edges) - 1} pairs is unknown, so it has a generic transmission of "
                    f"{mlc.transmission:.1%} and a leaf gap of {mlc.leaf_gap_mm:g} mm. Name its file under [delivery]"
                )
                remarks[text].append(one.number)
        if one.mlc == LAYERED:
            leakage = f"the leakage of the {named.name}" if named else "no leakage"
            remarks[f"the MLC's layers count as one, which has their common opening and {leakage}"].append(one.number)
        fitted.append(own.through(replace(mlc, dose_rate=one.dose_rate or mlc.dose_rate), fractions) if mlc else own)
    notes += _said(remarks)
    return fitted


def _said(remarks: Remarks) -> Iterator[str]:
    return (f"{beams_named(numbers)}: {text}." for text, numbers in remarks.items())
