"""The least-squares fit of a machine's parameters to scans and output factors.

The kernels are sums of Gaussians, and so is their convolution with the penumbra. A Gaussian's convolution with a field
is a product of two error functions for each cell, and is linear in the fluence Φ at a few radii. So it is tabulated
once, for each measured point and a ladder of widths, and a trial of the parameters costs a few small products.

Each curve has a free scale, so its normalisation plays no part. The unknowns are logarithms, held loosely to those of
a usual beam: that settles what the data leave open, and keeps every weight positive.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, optimize, special

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.linac.machine_file import Parameters
from bixel.datasets.linac.machines import UNFLATTENED, load_machine
from bixel.pipeline.commissioning.scans import Outputs, Scan, Sides, edge_of
from bixel.workers.engine.off_axis import PART_MM

WIDTHS_MM = (0.0, 1.1, 2.25, 4.5, 9.0, 18.0, 36.0, 72.0)
LEAST_REACH_MM = 60.0  # of profiles within their fields, for a flattened beam's Φ to be told from its scatter

_USUAL_WEIGHTS = (
    (0.8, 0.08, 0.05, 0.03, 0.03, 0.03, 0.04, 0.06),
    (0.01, 0.01, 0.015, 0.03, 0.06, 0.08, 0.04, 0.02),
    (0.1, 0.03, 0.03, 0.03, 0.05, 0.12, 0.3, 0.6),
)
# Each unknown's usual value, the spread of its logarithm, and its bounds.
_UNKNOWNS = (
    (0.005, 0.5, 1e-3, 0.02),  # attenuation
    *((0.25, 1.0, 0.03, 3.0), (0.018, 0.7, 1e-3, 0.5), (0.003, 0.7, 1e-4, 0.05)),  # betas
    (5.0, 0.5, 2.0, 20.0),  # penumbra
    *((surface, 1.0, 1e-4, 10.0) for surface in (0.3, 0.2, 0.4)),  # skin
    *((range_mm, 0.7, 0.5, 50.0) for range_mm in (2.0, 3.0, 5.0)),
    *((weight, 1.5, 1e-6, 100.0) for weight in np.ravel(_USUAL_WEIGHTS)),
)
_USUAL, _LOW, _HIGH = np.log(_UNKNOWNS).T[[0, 2, 3]]
_SPREAD = np.array(_UNKNOWNS)[:, 1]
_PARTS = (1, 4, 5, 8, 11)  # where each kind begins
_SOFTENING = 3e-4  # per mm: its spread about 0
_LADDER_MM = np.geomspace(0.8, 75, 15)
_NODES_MM = np.array([0, 10, 20, 30, *range(45, 121, 15), *range(140, 361, 20)], dtype=np.float64)
_RIM_MM, _BEYOND_RIM = 3.0, 0.02  # the half width of the primary collimator's edge, and what it lets through
_OUTLIER = 3.0  # in tolerances: beyond this, an error counts about linearly
_FWHM = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class Survey:
    """What the profiles say about the fluence off the axis before anything is fitted. Radii are at the isocentre."""

    reach_mm: float  # the furthest that a profile goes within its field
    rim_mm: float | None  # of the primary collimator, if a diagonal shows it
    unflattened: bool | None  # None if no field is wide enough to tell
    has_depths: bool  # whether wide profiles lie far enough apart in depth to show the softening

    @classmethod
    def of(cls, scans: Sequence[Scan], sad_mm: float) -> "Survey":
        profiles, reaches, rims = [scan for scan in scans if not scan.is_depth_dose], [], []
        for scan in profiles:
            radii = np.abs(scan.places_mm) / scan.zoom(sad_mm)
            edge = edge_of(radii, scan.doses) if scan.kind == "diagonal" else None
            if edge and 180 < edge < scan.half_mm - 10:
                rims.append(edge)
            reaches.append(min(radii.max(), (edge or scan.half_mm) - 8))
        reach, unflattened = max(reaches, default=0.0), None
        if reach >= 30:
            at = min(0.85 * reach, 100)
            wide = (scan for scan, own in zip(profiles, reaches, strict=True) if own >= 0.95 * min(reach, 120))
            scan = min(wide, key=lambda scan: abs(scan.depth_mm - 30))
            radii, places = np.abs(scan.places_mm) / scan.zoom(sad_mm), np.linspace(-4, 4, 9)
            order = np.argsort(radii)
            centre, off = (np.interp(abs(r + places), radii[order], scan.doses[order]).mean() for r in (0, at))
            # A flattened beam's profile droops by a few percent too, for want of scatter.
            unflattened = bool(off / centre < (1 + load_machine(UNFLATTENED).fluence_at(np.array(at))) / 2 - 0.03)
        depths = [scan.depth_mm for scan, own in zip(profiles, reaches, strict=True) if own >= 90]
        rim = float(np.median(rims)) if rims else None
        return cls(min(reach, rim or reach), rim, unflattened, bool(depths and np.ptp(depths) >= 50))


@dataclass(frozen=True, eq=False)
class _Points:
    """Of one curve. Doses are about 1 at most."""

    fields_mm: Sequence[Sides]  # one for all the points, or one for each
    ssd_mm: float
    where: Floats  # rows of (crossline, inline, depth)
    doses: Floats
    tolerances: Floats


def _binned(places: Floats, doses: Floats, walls: Floats) -> tuple[Floats, Floats]:
    """Fewer points with less noise, so that a curve counts the same however finely it was scanned."""
    bins = np.unique(np.searchsorted(walls, places), return_inverse=True)[1]
    return np.bincount(bins, places) / np.bincount(bins), np.bincount(bins, doses) / np.bincount(bins)


def _of_depth_dose(scan: Scan, unit: float | None) -> _Points:
    walls = np.concatenate(
        [np.arange(0.5, 4), np.arange(4, 30, 2), np.arange(30, 60, 5), np.arange(60, 1000, 10)], dtype=np.float64
    )
    deep = scan.places_mm >= 0
    depths, doses = _binned(scan.places_mm[deep], scan.doses[deep] / (unit or scan.doses.max()), walls)
    # The build-up is measured less well.
    tolerances = 0.003 * doses + 0.001 + 0.1 * (doses.max() - doses) * (depths < depths[doses.argmax()])
    return _Points([scan.field_mm], scan.ssd_mm, scan.points(depths), doses, tolerances)


def _of_profile(scan: Scan, sad_mm: float, rim_mm: float | None) -> _Points:
    near = np.concatenate([np.arange(0, 8), [8, 10, 12, 15, 18, 22, 26], np.arange(32, 700, 8)])
    edge = min(scan.half_mm, rim_mm or math.inf) * scan.zoom(sad_mm)
    walls = edge + np.concatenate([-near[:0:-1], near])
    places, doses = _binned(np.abs(scan.places_mm), scan.doses / scan.doses.max(), walls)
    slopes = np.gradient(doses, places) if len(places) > 1 else 0.0
    slip_mm = 2.0 if scan.kind == "diagonal" else 0.3  # jaws and detectors stand only so exactly; corners are rounded
    tolerances = np.hypot(0.002 + 0.003 * np.abs(doses), slip_mm * slopes)
    return _Points([scan.field_mm], scan.ssd_mm, scan.points(places), doses, tolerances)


def _of_outputs(outputs: Outputs, sad_mm: float) -> _Points:
    where, doses = np.tile([0.0, 0.0, outputs.depth_mm], (len(outputs.doses), 1)), outputs.doses / outputs.doses.max()
    # The model is the same for a field turned by 90°, and a linac is not: its upper jaws matter more.
    tolerances = np.array([0.001 if x == y else 0.006 for x, y in outputs.fields_mm])
    return _Points(outputs.fields_mm, sad_mm - outputs.depth_mm, where, doses, tolerances)


def _lateral(field_mm: Sides, uv: Floats, radii: Floats, shapes: Floats) -> Floats:
    """Widths × points × shapes: the field, times each radial shape, convolved with each Gaussian of the ladder."""
    walls = [np.linspace(0, side / 2, math.ceil(side / 2 / PART_MM) + 1) for side in field_mm]

    def shares(axis: int) -> Floats:  # of each cell and its mirror image
        places, inverse = np.unique(uv[:, axis], return_inverse=True)
        ends = [(walls[axis] - sign * places[:, None]) / _LADDER_MM[:, None, None] for sign in (1, -1)]
        return np.asarray(np.diff(special.ndtr(ends[0]) + special.ndtr(ends[1]), axis=2)[:, inverse])

    u, v = ((own[1:] + own[:-1]) / 2 for own in walls)
    cells = np.stack([np.interp(np.hypot(u[:, None], v), radii, shape) for shape in shapes], axis=2)
    rows = (shares(0) @ cells.reshape(len(u), -1)).reshape(len(_LADDER_MM), len(uv), len(v), -1)
    return np.asarray(np.einsum("wpvs,wpv->wps", rows, shares(1)))


def _shapes(survey: Survey, unflattened: bool) -> tuple[Floats, Floats, Floats]:
    """The radii at which Φ is free, those of its table, and for each of the first a table. These sum to a usual Φ."""
    if not unflattened and survey.reach_mm < LEAST_REACH_MM:
        return np.zeros(1), np.zeros(1), np.ones((1, 1))
    nodes = _NODES_MM[: np.searchsorted(_NODES_MM, survey.reach_mm - 5) + 1]
    radii = _NODES_MM[_NODES_MM <= 300]
    if rim := survey.rim_mm and round(survey.rim_mm, 1):
        radii = np.append(radii[radii < rim - _RIM_MM], [rim - _RIM_MM, rim + _RIM_MM])
    usual = load_machine(UNFLATTENED).fluence_at(np.minimum(radii, 240)) if unflattened else np.ones(len(radii))
    usual[-1] *= _BEYOND_RIM if rim else 1
    return nodes, radii, np.array([usual * np.interp(radii, nodes, hat) for hat in np.eye(len(nodes))])


class _Model:
    """The doses at all the points. The unknowns are those of _USUAL, the softening, and log Φ over the usual one."""

    def __init__(self, curves: Sequence[_Points], sad_mm: float, radii: Floats, shapes: Floats) -> None:
        tables, rays = [], []
        for curve in curves:
            distances = curve.ssd_mm + curve.where[:, 2]
            uv = curve.where[:, :2] * sad_mm / distances[:, None]
            pieces = np.split(uv, len(curve.fields_mm))
            tables += [_lateral(sides, own, radii, shapes) for sides, own in zip(curve.fields_mm, pieces, strict=True)]
            rays.append(np.stack([np.hypot(*uv.T), distances, curve.where[:, 2]]))
        off_axis, distances, depths = np.concatenate(rays, axis=1)
        slant = np.hypot(1, off_axis / sad_mm)
        self._table, self._off_axis = np.concatenate(tables, axis=1), np.minimum(off_axis, radii[-1])
        self._depths, self._inverse_square = depths * slant, (sad_mm / (distances * slant)) ** 2
        self._between = interpolate.CubicSpline(np.log(_LADDER_MM), np.eye(len(_LADDER_MM)))
        self._last: tuple[Floats, Floats] | None = None

    def doses(self, x: Floats) -> Floats:
        values, softening, fluence = np.exp(x[: len(_USUAL)]), x[len(_USUAL)] * _SOFTENING, x[len(_USUAL) + 1 :]
        m, betas, penumbra, skin, skin_mm, weights = np.split(values[:, None], _PARTS)
        if not (self._last and np.array_equal(self._last[0], fluence)):
            self._last = fluence.copy(), self._table @ np.exp(np.append(0, fluence))
        lateral = (
            weights.reshape(3, -1) @ self._between(np.log(np.hypot(penumbra[0] / _FWHM, WIDTHS_MM))) @ self._last[1]
        )
        d = self._depths * (1 + softening * self._off_axis)
        curves = betas * d * np.exp(-m * d) * special.exprel((m - betas) * d) + skin * np.exp(-d / skin_mm)
        return np.asarray(self._inverse_square * (curves * lateral).sum(axis=0))


def fit(
    scans: Sequence[Scan],
    outputs: Sequence[Outputs],
    survey: Survey,
    sad_mm: float,
    *,
    unflattened: bool,
    absolute: bool,
) -> Parameters:
    """The weights are yet to be calibrated. With `absolute`, the depth doses share one scale."""
    deep = [scan for scan in scans if scan.is_depth_dose]
    unit = max(scan.doses.max() for scan in deep) if absolute else None
    depth_doses = [_of_depth_dose(scan, unit) for scan in deep]
    profiles = [_of_profile(scan, sad_mm, survey.rim_mm) for scan in scans if not scan.is_depth_dose]
    curves = [*depth_doses, *profiles, *(_of_outputs(own, sad_mm) for own in outputs)]
    counts, numbers = [len(curve.doses) for curve in curves], np.arange(len(curves))
    scales: Indices = np.repeat(np.maximum(numbers - (len(deep) - 1) * absolute, 0), counts)
    # A survey has ten profiles to a depth dose, which must not be drowned by them.
    crowd = math.sqrt(max(1, len(profiles) / (2 * len(deep))))
    shares = np.repeat(np.where((numbers >= len(deep)) & (numbers < len(deep) + len(profiles)), 1 / crowd, 1), counts)
    tolerances = np.concatenate([curve.tolerances for curve in curves])
    measured = np.concatenate([curve.doses for curve in curves]) / tolerances
    nodes, radii, shapes = _shapes(survey, unflattened)
    model, start = _Model(curves, sad_mm, radii, shapes), np.concatenate([_USUAL, np.zeros(len(nodes))])

    def residuals(x: Floats) -> Floats:
        doses = model.doses(x) / tolerances
        errors = doses * (np.bincount(scales, doses * measured) / np.bincount(scales, doses * doses))[scales] - measured
        fluence = np.append(0, x[len(_USUAL) + 1 :])
        slopes = np.append(0, np.diff(fluence) / np.diff(nodes))
        return np.concatenate(
            [
                shares * errors / (1 + (errors / _OUTLIER) ** 2) ** 0.25,
                (x[: len(_USUAL)] - _USUAL) / _SPREAD,
                [x[len(_USUAL)] * (1 if survey.has_depths else 1e3)],
                np.diff(slopes) / 3e-4,
            ]
        )

    free = np.append(3.0, np.ones(len(nodes) - 1))
    bounds = np.concatenate([_LOW, -free]), np.concatenate([_HIGH, free])
    x = optimize.least_squares(residuals, start, bounds=bounds, ftol=1e-4, max_nfev=150).x
    values, fluence = np.exp(x[: len(_USUAL)]), np.exp(np.append(0, x[len(_USUAL) + 1 :])) @ shapes
    (attenuation,), betas, (penumbra,), skin, skin_mm, weights = map(rounded, np.split(values, _PARTS))
    first, second, third = (beta if beta != attenuation else 1.0001 * beta for beta in betas)
    return Parameters(
        unflattened=unflattened,
        sad_mm=sad_mm,
        attenuation=attenuation,
        betas=(first, second, third),
        penumbra_mm=penumbra,
        widths_mm=WIDTHS_MM,
        weights=tuple(map(rounded, np.reshape(weights, (3, -1)))),
        off_axis_mm=rounded(radii) if len(radii) > 1 else (),
        off_axis_fluence=rounded(fluence) if len(radii) > 1 else (),
        softening=round(float(x[len(_USUAL)]) * _SOFTENING, 6) if survey.has_depths else 0.0,
        skin=skin,
        skin_mm=skin_mm,
    )


def rounded(values: Floats, digits: int = 4) -> tuple[float, ...]:
    return tuple(float(f"{value:.{digits}g}") for value in values)
