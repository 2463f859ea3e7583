"""Machines by name or from a file, and the built-in beams."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.machine import Machine

BUILT_IN = "6MV"  # the default
LATTICE_MM = 0.5
REFERENCE_FIELD_MM = 100.0


@dataclass(frozen=True)
class _Fit:
    """A built-in beam, a least-squares fit to published doses (docs/machines.md).

    Component k's kernel is Σⱼ weights[k][j] · exp(−r/ρⱼ)/(2πρⱼ²), with ρ = ranges_mm: a core, near scatter and far
    scatter. No weight is negative, so no dose is.
    """

    energy_mv: float
    attenuation: float
    betas: tuple[float, float, float]
    penumbra_mm: float
    ranges_mm: tuple[float, float, float]
    weights: tuple[tuple[float, float, float], ...]


_FITS = {
    "6MV": _Fit(
        energy_mv=6.0,
        attenuation=0.005605,
        betas=(0.301, 0.016, 0.00247),
        penumbra_mm=6.05,
        ranges_mm=(0.5, 10.5, 47.2),
        weights=((1.0, 0.0673, 0.120), (0.0, 0.201, 0.0), (0.250, 0.0, 1.04)),
    ),
    "15MV": _Fit(
        energy_mv=15.0,
        attenuation=0.003477,
        betas=(0.9413, 0.1048, 0.0025),
        penumbra_mm=6.366,
        ranges_mm=(0.5, 8.553, 45.26),
        weights=((1.0, 1.961, 0.8859), (6.737, 0.0, 0.0), (0.635, 1.892, 5.203)),
    ),
}


def _plain(name: str) -> str:
    return "".join(name.split()).upper()


def is_built_in(name: str) -> bool:
    return _plain(name) in _FITS


def nominal_energy_mv(name: str) -> float | None:
    """Of a built-in machine; None for a file."""
    return _FITS[_plain(name)].energy_mv if is_built_in(name) else None


def load_machine(name_or_path: str) -> Machine:
    """A built-in machine, "6MV" or "15MV", or the one in a matRad machine file."""
    if is_built_in(name_or_path):
        return _built_in(_plain(name_or_path))
    try:
        path = Path(name_or_path).expanduser().resolve()
        status = path.stat()
    except (OSError, ValueError, RuntimeError):
        status = None
    if status is None or path.is_dir():
        raise InputError(
            f"The machine {name_or_path!r} is neither built in nor a file that can be read. "
            f"Give {', '.join(map(repr, _FITS))} or the path of a matRad photon machine file."
        )
    return _from_file(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=8)
def _from_file(path: Path, _stamp: tuple[int, ...]) -> Machine:
    from bixel.datasets.importers.matrad_machine import read_machine

    machine = read_machine(path)
    output = _reference_dose(machine)
    if not output > 0:
        raise InputError(f"The machine in {path} gives no dose: its kernels are zero or negative. Make the file again.")
    # The two conventions for kernels differ by a factor of 4, so a mislabelled file lands outside these bounds.
    if not 0.5 < output < 2:
        warnings.warn(
            f"Unit fluence from {path} gives {output:.3g} Gy in a 10 × 10 cm field, where about 1 is usual. Plans "
            "get the right dose, but check machine.version before using their fluences: "
            "from 2 on, kernels are per mm².",
            InputWarning,
            stacklevel=3,
        )
    return _read_only(machine)


@cache
def _built_in(name: str) -> Machine:
    fit = _FITS[name]
    radii = np.linspace(0.0, 200.0, 401)
    ranges = np.array(fit.ranges_mm)[:, None]
    kernels = np.array(fit.weights) @ (np.exp(-radii / ranges) / (2 * math.pi * ranges**2))
    machine = Machine(
        name, 1000.0, fit.attenuation, fit.betas, fit.penumbra_mm, np.array([1000.0]), radii, kernels[None]
    )
    return _read_only(replace(machine, kernels=machine.kernels / _reference_dose(machine)))


def _read_only(machine: Machine) -> Machine:
    """Every caller shares a cached machine, and its key is computed once."""
    for array in (machine.ssds_mm, machine.radii_mm, machine.kernels):
        array.flags.writeable = False
    return machine


def _reference_dose(machine: Machine) -> float:
    """The dose of unit fluence over a 10 × 10 cm field, at the depth of its maximum, with that at the isocentre."""
    half, blur = REFERENCE_FIELD_MM / 2, machine.penumbra_mm / (2 * math.sqrt(math.log(2)))
    # One quadrant of the lattice: each line but the axis stands for its mirror image too.
    steps = np.arange(0.0, half + min(4 * blur, half), LATTICE_MM)
    fluence = np.array([math.erf((half - step) / blur) + math.erf((half + step) / blur) for step in steps])
    fluence[0] /= 2
    radii = np.hypot(steps[:, None], steps)
    kernels = machine.kernels[np.abs(machine.ssds_mm - machine.sad_mm).argmin()]
    sums = np.array([fluence @ np.interp(radii, machine.radii_mm, kernel, right=0) @ fluence for kernel in kernels])
    depths, betas, m = np.arange(0.0, 60.0, 0.1)[:, None], np.array(machine.betas), machine.attenuation
    doses = betas / (betas - m) * (np.exp(-m * depths) - np.exp(-betas * depths)) @ sums
    return float(doses.max()) * LATTICE_MM**2


def checked_machine(name: str, key: str) -> Machine:
    machine = load_machine(name)
    if machine.key != key:
        raise InputError(f"The machine {name} differs from the one that the beams were computed with.")
    return machine
