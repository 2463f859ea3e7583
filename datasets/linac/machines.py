"""Machines by name or from a file, and the built-in beams."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.linac.machine import Machine
from bixel.datasets.linac.machine_file import Parameters, is_machine_file, read_parameters
from bixel.datasets.linac.machine_name import USUAL_OUTPUT, USUAL_SAD_MM, MachineName, Output

BUILT_IN = "6MV"  # the default
UNFLATTENED = "6MV-FFF"
LATTICE_MM = 0.5
REFERENCE_FIELD_MM = 100.0
SAD_RANGE_MM, CGY_RANGE, DEEPEST_MM = (400.0, 2500.0), (0.2, 3.0), 300.0  # of what a built-in machine can be set to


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
    skin: tuple[float, float, float]
    skin_mm: tuple[float, float, float]

    def machine(self, name: str) -> Machine:
        radii = np.linspace(0.0, 200.0, 401)
        ranges = np.array(self.ranges_mm)[:, None]
        kernels = np.array(self.weights) @ (np.exp(-radii / ranges) / (2 * math.pi * ranges**2))
        physics = 1000.0, self.attenuation, self.betas, self.penumbra_mm, np.array([1000.0]), radii, kernels[None]
        machine = Machine(name, *physics, energy_mv=self.energy_mv, skin=self.skin, skin_mm=self.skin_mm)
        return replace(machine, kernels=machine.kernels / _reference_dose(machine))


_FITS: dict[str, _Fit | Parameters] = {
    "6MV": _Fit(
        energy_mv=6.0,
        attenuation=0.005605,
        betas=(0.2725, 0.016, 0.00247),
        skin=(0.295, 0.0, 0.406),
        skin_mm=(1.75, 4.0, 4.39),
        penumbra_mm=6.05,
        ranges_mm=(0.5, 10.5, 47.2),
        weights=((1.0, 0.0673, 0.120), (0.0, 0.201, 0.0), (0.250, 0.0, 1.04)),
    ),
    "15MV": _Fit(
        energy_mv=15.0,
        attenuation=0.003462,
        betas=(0.1206, 0.0373, 0.002818),
        skin=(0.075, 0.0, 0.868),
        skin_mm=(0.5, 7.0, 16.48),
        penumbra_mm=6.366,
        ranges_mm=(0.5, 8.553, 45.26),
        weights=((1.0, 0.0, 0.051), (0.004, 0.326, 0.002), (0.125, 0.0, 0.777)),
    ),
    UNFLATTENED: Parameters(
        energy_mv=6.0,
        unflattened=True,
        sad_mm=1000.0,
        attenuation=0.005828,
        betas=(0.2895, 0.01343, 0.002156),
        skin=(0.457, 0.309, 0.307),
        skin_mm=(1.93, 3.1, 3.81),
        penumbra_mm=5.571,
        widths_mm=(0.0, 1.1, 2.25, 4.5, 9.0, 18.0, 36.0, 72.0),
        weights=(
            (0.8337, 0.03579, 0.02362, 0.0919, 0.01095, 0.01576, 0.009101, 0.06413),
            (0.004075, 0.004075, 0.006028, 0.01209, 0.025, 0.1759, 0.005437, 0.003606),
            (0.02284, 0.009723, 0.009735, 0.00977, 0.01293, 0.01917, 0.01869, 0.9089),
        ),
        off_axis_mm=(0, 10, 20, 30, 45, 60, 75, 90, 105, 120, 140, 160, 180, 200, 220, 240),
        off_axis_fluence=(
            *(1.0, 0.9911, 0.9749, 0.9511, 0.9134, 0.8682, 0.8222, 0.78),
            *(0.7417, 0.7075, 0.6644, 0.6278, 0.5963, 0.5644, 0.5408, 0.5178),
        ),
    ),
}


def is_built_in(name: str) -> bool:
    return MachineName.of(name).beam in _FITS


def built_in_for(energy_mv: float, unflattened: bool = False) -> str | None:
    """The name of the built-in machine with this nominal energy and fluence mode, if there is one."""
    alike = (name for name, fit in _FITS.items() if fit.energy_mv == energy_mv and is_unflattened(name) == unflattened)
    return next(alike, None)


def nominal_energy_mv(name: str) -> float | None:
    """None for a file that does not say, or is gone."""
    with suppress(InputError):
        return load_machine(name).energy_mv
    return None


def is_unflattened(name: str) -> bool:
    """False for a file that does not say, or is gone."""
    with suppress(InputError):
        return load_machine(name).unflattened
    return False


def load_machine(name_or_path: str) -> Machine:
    """A built-in machine, or the one in a machine file of Bixel or of matRad."""
    if is_built_in(name_or_path):
        return _built_in(MachineName.of(name_or_path))
    try:
        path = Path(name_or_path).expanduser().resolve()
        status = path.stat()
    except (OSError, ValueError, RuntimeError):
        status = None
    if status is None or path.is_dir():
        raise InputError(
            f"The machine {name_or_path!r} is neither built in nor a file that can be read. "
            f"Give {', '.join(map(repr, _FITS))} or the path of a machine file, from `bixel commission` or matRad."
        )
    return _from_file(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=8)
def _from_file(path: Path, _stamp: tuple[int, ...]) -> Machine:
    from bixel.datasets.importers.matrad_machine import read_machine

    is_own = path.suffix.lower() == ".toml" or is_machine_file(path)
    machine = read_parameters(path).machine(path.stem) if is_own else read_machine(path)
    output = _reference_dose(machine)
    if not output > 0:
        raise InputError(f"The machine in {path} gives no dose: its kernels are zero or negative. Make the file again.")
    # The two conventions for kernels differ by a factor of 4, so a mislabelled file lands outside these bounds.
    if not (is_own or 0.5 < output < 2):
        warnings.warn(
            f"Unit fluence from {path} gives {output:.3g} Gy in a 10 × 10 cm field, where about 1 is usual. Plans "
            "get the right dose, but check machine.version before using their fluences: "
            "from 2 on, kernels are per mm².",
            InputWarning,
            stacklevel=3,
        )
    return _read_only(machine)


@cache
def _built_in(name: MachineName) -> Machine:
    machine = _FITS[name.beam].machine(str(name))
    if name.sad_mm != USUAL_SAD_MM:
        if not SAD_RANGE_MM[0] <= name.sad_mm <= SAD_RANGE_MM[1]:
            raise InputError(
                f"The source-axis distance is {name.sad_mm:g} mm, and a built-in machine takes {SAD_RANGE_MM[0]:g} to "
                f"{SAD_RANGE_MM[1]:,g} mm. Check the plan, or name a machine file under [beams]."
            )
        # An unflattened beam falls off with the angle from its axis.
        stretch = np.array([[name.sad_mm / USUAL_SAD_MM], [1.0]])
        off_axis = None if machine.off_axis is None else machine.off_axis * stretch
        machine = replace(machine, sad_mm=name.sad_mm, off_axis=off_axis)
    if name.output != USUAL_OUTPUT:
        _check_output(machine, name)
        scale = name.output.cgy_per_mu / _reference_dose(machine, name.output)
        machine = replace(machine, kernels=scale * machine.kernels)
    return _read_only(machine)


def _check_output(machine: Machine, name: MachineName) -> None:
    output, depth_mm = name.output, name.output.depth_mm
    if not CGY_RANGE[0] <= output.cgy_per_mu <= CGY_RANGE[1] or (depth_mm or 0) > DEEPEST_MM:
        raise InputError(f"The calibration of {name.beam}, {output}, is not that of a linac. Correct it.")
    if depth_mm is not None:
        deeper = _reference_dose(machine, replace(output, depth_mm=depth_mm + 3))
        if deeper > 1.01 * _reference_dose(machine, output):
            raise InputError(
                f"The calibration's depth, {depth_mm:g} mm, is in the build-up of {name.beam}. Give it in mm, or "
                '"max", and give each machine a calibration of its own.'
            )


def _read_only(machine: Machine) -> Machine:
    """Every caller shares a cached machine, and its key is computed once."""
    for array in (machine.ssds_mm, machine.radii_mm, machine.kernels, machine.off_axis):
        if array is not None:
            array.flags.writeable = False
    return machine


def _reference_dose(machine: Machine, where: Output = USUAL_OUTPUT) -> float:
    """The dose of unit fluence over a 10 × 10 cm field, at that depth and in that set-up."""
    half, blur = REFERENCE_FIELD_MM / 2, machine.penumbra_mm / (2 * math.sqrt(math.log(2)))
    # One quadrant of the lattice: each line but the axis stands for its mirror image too.
    steps = np.arange(0.0, half + min(4 * blur, half), LATTICE_MM)
    fluence = np.array([math.erf((half - step) / blur) + math.erf((half + step) / blur) for step in steps])
    fluence[0] /= 2
    radii = np.hypot(steps[:, None], steps)
    kernels = machine.kernels[np.abs(machine.ssds_mm - machine.sad_mm).argmin()]
    spread = (np.interp(radii, machine.radii_mm, kernel, right=0) * machine.fluence_at(radii) for kernel in kernels)
    sums = np.array([fluence @ plane @ fluence for plane in spread])
    depths = np.arange(0.0, 60.0, 0.1) if where.depth_mm is None else np.array([where.depth_mm])
    doses = sums @ machine.depth_curves(depths)
    if where.setup == "ssd":
        doses *= (machine.sad_mm / (machine.sad_mm + depths)) ** 2
    return float(doses.max()) * LATTICE_MM**2


def checked_machine(name: str, key: str) -> Machine:
    machine = load_machine(name)
    if machine.key != key and not is_built_in(name):  # a built-in one is computed, and its last bits vary with the CPU
        raise InputError(f"The machine {name} differs from the one that the beams were computed with.")
    return machine
