"""The doses that a plan states at points, beside Bixel's there. They show a calibration that is not the clinic's."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Singles
from bixel.datasets.linac.machines import is_built_in
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.pipeline.delivery.fluence import maps_through
from bixel.pipeline.work.run import Run
from bixel.workers.tasks.forward import point_doses

TOLERANCE = 0.015
LEAST_SHARE = 0.5  # of the Beam Dose: a point with less lies outside the fields, and says little of a machine's output


@dataclass
class _Sum:
    """Gy in one fraction, at one point."""

    stated: float = 0.0
    calculated: float = 0.0
    beam_dose: float = 0.0  # of which the stated dose is a share
    machines: set[str] = field(default_factory=set)

    def add(self, stated: float, calculated: float, share: float, machine: str) -> None:
        self.stated += stated
        self.calculated += calculated
        self.beam_dose += stated / share
        self.machines.add(machine)

    def listed(self) -> dict[str, float]:
        percent = 100 * (self.calculated / self.stated - 1)
        return {"plan_gy": self.stated, "bixel_gy": self.calculated, "difference_percent": percent}


def compared(run: Run, treatments: Sequence[TreatmentBeam]) -> tuple[list[dict[str, Any]], list[str]]:
    """For the summary, each point with its beams; and warnings."""
    case, fractions = run.study.case, run.study.job.delivery.fractions or 1
    stating = [one for one in treatments if one.stated]
    futures = [
        run.pool.submit("forward", point_doses, case.path, case.id, maps_through([one]), _points(one))
        for one in stating
    ]
    points = defaultdict[tuple[float, ...], _Sum](_Sum)
    beams = defaultdict[tuple[float, ...], defaultdict[int, _Sum]](lambda: defaultdict(_Sum))
    for one, doses in zip(stating, run.pool.results(futures), strict=True):
        for stated, gy in zip(one.stated, doses.tolist(), strict=True):
            part = (
                stated.gy_per_mu * float(one.monitor_units[-1]) / fractions,
                gy / fractions,
                stated.share,
                one.machine or "",
            )
            points[stated.point_mm].add(*part)
            if stated.beam is not None:
                beams[stated.point_mm][stated.beam].add(*part)
    listed = [
        {
            "point_mm": list(point),
            **total.listed(),
            "beams": [{"beam": number, **own.listed()} for number, own in beams[point].items()],
        }
        for point, total in points.items()
    ]
    return listed, list(_warnings(points))


def _points(treatment: TreatmentBeam) -> Singles:
    return np.array([stated.point_mm for stated in treatment.stated], dtype=np.float32)


def _warnings(points: dict[tuple[float, ...], _Sum]) -> Iterator[str]:
    """One, of the point that differs most."""
    errors = {p: s.calculated / s.stated - 1 for p, s in points.items() if s.stated >= LEAST_SHARE * s.beam_dose}
    point = max(errors, key=lambda point: abs(errors[point]), default=None)
    if point is None or abs(errors[point]) <= TOLERANCE:
        return
    total, error = points[point], errors[point]
    cure = "Check the calibration that the machine was commissioned with"
    if any(map(is_built_in, total.machines)):
        cure = (
            'Give the calibration of the plan\'s linac under [beams], such as calibration = { setup = "ssd", '
            'depth_mm = "max", cgy_per_mu = 1 }, or name its commissioned machine'
        )
    yield (
        f"The plan states {total.stated:.3f} Gy a fraction at ({', '.join(f'{mm:.0f}' for mm in point)}), and Bixel "
        f"calculates {total.calculated:.3f} Gy there, {abs(error):.1%} {'more' if error > 0 else 'less'}. If this is "
        f"the plan's own CT, the other doses may be off by as much. {cure}."
    )
