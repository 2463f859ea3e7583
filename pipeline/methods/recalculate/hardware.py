"""Which of the engine's machines, and which MLC, each beam of a plan is calculated with."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bixel.datasets.errors import InputError
from bixel.datasets.machines import built_in_for, is_built_in, is_unflattened, load_machine, nominal_energy_mv
from bixel.datasets.mlc import Mlc, recognised
from bixel.datasets.treatment import EXPORTED, LAYERED, Treatment, beams_named
from bixel.pipeline.job.file import Job

SAD_TOLERANCE_MM = 2.0
HIGHEST_MV, FARTHEST_ENERGY = 25, 1.7  # a built-in machine stands in for an energy within this factor of its own
Remarks = defaultdict[str, list[int]]  # the beams that each is about


def on_machines(treatments: Sequence[Treatment], job: Job, notes: list[str]) -> list[Treatment]:
    """By [machines], then by [beams] machine, then as the run had it, and then the built-in one of its energy."""
    by_energy = {_plain(energy): name for energy, name in (job.machines or {}).items()}
    energies, usual = dict.fromkeys(map(_energy, treatments)), job.beams.machine if job.beams else None
    if unused := [energy for energy in job.machines or () if _plain(energy) not in map(_plain, energies)]:
        notes.append(f"[machines] names {', '.join(unused)}, but the plan's beams are of {' and '.join(energies)}.")
    mixed = sum(_plain(energy) not in by_energy for energy in energies) > 1
    fitted, remarks = [], Remarks(list)
    for one in treatments:
        listed = by_energy.get(_plain(_energy(one)))
        name = (named := listed or usual) or one.machine or _built_in(one, treatments)
        machine, shown = load_machine(name), Path(name).name
        if name == one.machine and machine.key != one.machine_key and not is_built_in(name):
            remarks[f"the machine {shown} has changed since the run, and is used as it is now"].append(one.number)
        energy, unflattened = nominal_energy_mv(name), is_unflattened(name)
        differs = bool(energy and one.energy_mv and energy != one.energy_mv)
        differs |= bool(energy) and unflattened != _is_fff(one)
        if differs and not (named or one.machine):
            fault = f"there is no built-in machine of {_energy(one)}, so {shown} takes its place"
            remarks[f"{fault}, and the dose can be wrong by 10% or more. {_advice(one)}"].append(one.number)
        elif differs or (mixed and named and not listed and not energy):
            remarks[f"{_energy(one)} is calculated with the machine {shown}"].append(one.number)
        if one.sad_mm and abs(one.sad_mm - machine.sad_mm) > SAD_TOLERANCE_MM:
            fault = (
                f"the source-axis distance is {one.sad_mm:g} mm, and that of the machine {shown} {machine.sad_mm:g} mm"
            )
            if not named:
                raise InputError(f"Beam {one.number}: {fault}. Name a machine like the plan's under [beams].")
            remarks[f"{fault}, which is used"].append(one.number)
        stated = "FFF" if _is_fff(one) else one.fluence_mode
        fitted.append(replace(one, machine=name, machine_key=machine.key, fluence_mode=stated))
    notes += _said(remarks)
    return fitted


def _is_fff(one: Treatment) -> bool:
    return "FFF" in one.fluence_mode or bool(one.machine and is_unflattened(one.machine))


def _energy(one: Treatment) -> str:
    """As a key of [machines]."""
    mode = "FFF" if _is_fff(one) else one.fluence_mode
    return f"{one.energy_mv:g} MV {mode}".strip() if one.energy_mv else "no stated energy"


def _plain(energy: str) -> str:
    return re.sub(r"[\s_-]|mv|(?<=\d)x|(?<=\d)\.0(?!\d)", "", energy.casefold())


def _built_in(one: Treatment, treatments: Sequence[Treatment]) -> str:
    """That of the beam's energy, or else the nearest that is flattened, or not, as the beam is."""
    alike = beams_named(other.number for other in treatments if _energy(other) == _energy(one))
    if not (energy := one.energy_mv):
        raise InputError(f"{alike}: the plan states no energy. Name the `machine` under [beams].")
    if _is_fff(one) or not one.fluence_mode:
        offered = {mv: name for mv in range(1, HIGHEST_MV + 1) if (name := built_in_for(mv, _is_fff(one)))}
        ratios = {name: max(mv / energy, energy / mv) for mv, name in offered.items() if energy > 0}
        if min(ratios.values(), default=np.inf) <= FARTHEST_ENERGY:
            return min(ratios, key=ratios.__getitem__)
    raise InputError(f"{alike}: there is no built-in machine like {_energy(one)}. {_advice(one)}.")


def _advice(one: Treatment) -> str:
    return f'Name its own as "{_energy(one)}" = "FILE" under [machines]'


def through_leaves(
    treatments: Sequence[Treatment], named: Mlc | None, fractions: int, notes: list[str]
) -> list[Treatment]:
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
