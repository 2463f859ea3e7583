"""The photon machine files of matRad and pyRadPlan."""

from pathlib import Path
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.importers.matfile import read_mat
from bixel.datasets.linac.machine import Machine

COMPONENTS = ("kernel1", "kernel2", "kernel3")
OLD_CELL_MM2 = 0.25  # before version 2, the kernels include the area of the convolution's cell
DEFAULT_PENUMBRA_MM = 5.0  # what pyRadPlan takes when the file has none


def read_machine(path: Path) -> Machine:
    machine = read_mat(path, ["machine"]).get("machine")
    if not isinstance(machine, dict) or not isinstance(machine.get("meta"), dict):
        raise InputError(f"{path} holds no matRad machine. Give a machine file, such as photons_Generic.mat.")
    mode = machine["meta"].get("radiationMode", "photons")
    if not isinstance(mode, str) or mode.strip().casefold() != "photons":
        raise InputError(f"{path} is a machine for {mode}, and Bixel computes only photons. Give a photon machine.")
    try:
        return _convert(machine, path.stem)
    except ValueError as fault:
        raise InputError(f"The machine in {path} cannot be used: {fault}. Make the file again.") from None


def _convert(machine: dict[str, Any], name: str) -> Machine:
    data = machine.get("data")
    if isinstance(data, list):
        raise ValueError(f"it has {len(data)} energies, and a file may have only one")
    if not isinstance(data, dict):
        raise ValueError("it has no data")
    if not isinstance(data.get("kernel"), dict | list) or not data["kernel"]:
        raise ValueError("it has no pencil-beam kernels")
    tables = data["kernel"] if isinstance(data["kernel"], list) else [data["kernel"]]
    if "kernel4" in tables[0]:
        raise ValueError("its kernels have more than three components")

    radii = _numbers(data, "kernelPos")
    if len(radii) < 2 or radii[0] != 0 or (np.diff(radii) <= 0).any():
        raise ValueError("kernelPos does not rise from 0")
    ssds = np.array([_positive(table, "SSD") for table in tables])
    kernels = np.array([[_numbers(table, key, len(radii)) for key in COMPONENTS] for table in tables])
    if "version" not in machine or _positive(machine, "version") < 2:
        kernels /= OLD_CELL_MM2

    attenuation = _positive(data, "m")
    betas = _numbers(data, "betas" if "betas" in data or "beta" not in data else "beta", 3)
    if (betas <= 0).any() or (betas == attenuation).any():
        raise ValueError("each of betas must be positive and differ from m")
    penumbra = _positive(data, "penumbraFWHMatIso") if "penumbraFWHMatIso" in data else DEFAULT_PENUMBRA_MM
    order = np.argsort(ssds, kind="stable")
    return Machine(
        name=name,
        sad_mm=_positive(machine["meta"], "SAD"),
        attenuation=attenuation,
        betas=tuple(betas.tolist()),
        penumbra_mm=penumbra,
        ssds_mm=ssds[order],
        radii_mm=radii,
        kernels=kernels[order],
    )


def _numbers(record: dict[str, Any], key: str, count: int | None = None) -> Floats:
    if key not in record:
        raise ValueError(f"{key} is missing")
    values = record[key]
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise ValueError(f"{key} holds something other than finite numbers")
    if count is not None and values.size != count:
        raise ValueError(f"{key} has {values.size} values in place of {count}")
    return values.astype(np.float64).ravel()


def _positive(record: dict[str, Any], key: str) -> float:
    value = float(_numbers(record, key, 1)[0])
    if value <= 0:
        raise ValueError(f"{key} is {value:g}, and must be positive")
    return value
