"""From measurements to a machine file and its page."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

from bixel.datasets.errors import InputError, InputWarning
from bixel.pipeline.commissioning.calibration import Calibration, number_of
from bixel.pipeline.commissioning.comparison import DISTANCE_MM, PERCENT, Agreement, compare, compare_outputs
from bixel.pipeline.commissioning.fit import LEAST_REACH_MM, Survey, fit
from bixel.pipeline.commissioning.page import render_page
from bixel.pipeline.commissioning.reading import files_in, read_measurements
from bixel.pipeline.commissioning.scans import Outputs, Scan, note
from bixel.pipeline.files import write_whole

Name = str | PathLike[str]
_POOR = 80.0  # percent of a curve's points that pass


@dataclass(frozen=True)
class Commissioned:
    machine: Path  # for `[beams] machine`
    report: Path
    calibration: str
    unflattened: bool
    agreement: list[Agreement]  # of each curve and each table of output factors, the worst first
    warnings: list[str]


def commission(
    measurements: Name | Sequence[Name],
    output: Name = "machine.toml",
    *,
    setup: str | float,
    depth_mm: str | float,
    cgy_per_mu: float = 1.0,
    field_mm: float = 100.0,
    energy_mv: float | None = None,
    unflattened: bool | None = None,
    sad_mm: float = 1000.0,
    scan_ssd_mm: float | None = None,
    factor_depth_mm: float | None = None,
    absolute: bool = False,
    overwrite: bool = False,
) -> Commissioned:
    """Fit a machine file to depth doses, profiles and output factors, and write a page on the fit beside it.

    `measurements` are tables (CSV or xlsx) or a tank's files (W2CAD, mcc or RFA300) of one beam, or folders of them.
    An MU gives `cgy_per_mu` in a square field of `field_mm`, `depth_mm` deep or at the "max". `setup` is "ssd" if the
    surface is then at the isocentre, "sad" if that point is, or else the SSD in mm. `scan_ssd_mm` and
    `factor_depth_mm` serve where the files do not say. With `absolute`, the depth doses are all for the same MU, and so
    take the place of output factors.
    """
    sad_mm = number_of("The SAD in mm", sad_mm, 300, 2500)
    calibration = Calibration.of(setup, depth_mm, cgy_per_mu, field_mm, sad_mm)
    energy_mv, scan_ssd_mm, factor_depth_mm = (
        None if value is None else number_of(name, value, low, high)
        for name, value, low, high in (
            ("The energy in MV", energy_mv, 0.5, 50),
            ("The scans' SSD in mm", scan_ssd_mm, 400, 2500),
            ("The output factors' depth in mm", factor_depth_mm, 10.5, 300),
        )
    )
    names = [measurements] if isinstance(measurements, str | PathLike) else measurements
    files = files_in([Path(name).expanduser() for name in names])
    path, page = _targets(Path(output).expanduser().absolute(), files, overwrite)
    with _gathered() as notes:
        scans, outputs = read_measurements(files, sad_mm, scan_ssd_mm, factor_depth_mm, absolute)
        survey = Survey.of(scans, sad_mm)
        _note_gaps(scans, outputs, survey, unflattened, absolute)
        unflattened = bool(survey.unflattened if unflattened is None else unflattened)
        fitted = fit(scans, outputs, survey, sad_mm, unflattened=unflattened, absolute=absolute)
        fitted, depth = calibration.applied(replace(fitted, energy_mv=energy_mv))
        machine = fitted.machine(path.stem)
        curves, factors = compare(machine, scans, absolute), [compare_outputs(machine, own) for own in outputs]
        calibration.check(depth, curves)
        agreement = [curve.agreement for curve in curves] + [table.agreement for table in factors]
        agreement.sort(key=lambda own: -abs(own.worst_percent))
        if poor := sum(own.passed_percent < _POOR for own in agreement):
            note(
                f"The fit is poor: in {poor} of {len(agreement)} curves, under {_POOR:g}% of the points are within "
                f"{PERCENT:g}% or {DISTANCE_MM:g} mm. Check their fields, depths and SSD, and that all are of one beam."
            )
    result = Commissioned(path, page, str(calibration), unflattened, agreement, notes)
    html = render_page(machine, result.calibration, curves, factors, agreement, notes)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(page, html.encode(errors="replace"))  # a file's name need not be valid Unicode
        write_whole(path, fitted.text(result.calibration).encode())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --output.") from None
    return result


def _targets(path: Path, files: Sequence[Path], overwrite: bool) -> tuple[Path, Path]:
    if path.is_dir() or path.suffix.lower() != ".toml":
        raise InputError(f"{path} cannot be the machine file. Give --output a file whose name ends in .toml.")
    for own in (path, page := path.with_suffix(".html")):
        if own.is_dir() or own.resolve() in {file.resolve() for file in files}:
            raise InputError(f"{own} is a folder or holds measurements. Choose another --output.")
        if own.exists() and not overwrite:
            raise InputError(f"{own} exists. Choose another --output, or give --overwrite.")
    return path, page


@contextmanager
def _gathered() -> Iterator[list[str]]:
    """The warnings on input, for the page. Each is then given once, even before an error, which it may explain."""
    notes: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            yield notes
    finally:
        for text, category in dict.fromkeys((str(own.message), own.category) for own in caught):
            notes += [text] * (category is InputWarning)
            warnings.warn(text, category, stacklevel=4)


def _note_gaps(
    scans: Sequence[Scan], outputs: Sequence[Outputs], survey: Survey, unflattened: bool | None, absolute: bool
) -> None:
    """Where there are no data, the fit keeps the values of a usual beam."""
    deep = [scan for scan in scans if scan.is_depth_dose]
    peaks = [scan.doses.max() for scan in deep]
    if absolute and len(deep) > 1 and max(peaks) < 1.003 * min(peaks):
        raise InputError("The depth doses all have the same maximum, so they are not absolute. Leave out --absolute.")
    if len({scan.field_mm for scan in deep}) < 2:
        note("Depth doses are of one field only, so their change with the field is that of a usual beam.")
    if not outputs and not (absolute and len(deep) > 1):
        note("There are no output factors, so the dose per MU in other fields than the calibration's is a guess.")
    if len(deep) == len(scans):
        note("There are no profiles, so the penumbra is that of a usual beam.")
    if survey.unflattened is None and unflattened is None:
        note("No profile is wide enough to show whether the beam is flattened. If it is not, give --unflattened.")
    elif None not in (survey.unflattened, unflattened) and survey.unflattened != unflattened:
        note(f"The profiles are those of {'an unflattened' if survey.unflattened else 'a flattened'} beam.")
    if 0 < survey.reach_mm < 2 * LEAST_REACH_MM:
        note(
            f"Profiles reach {survey.reach_mm:.0f} mm from the axis. Further out, the fluence is that of a usual beam."
        )
