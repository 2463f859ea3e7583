"""The doses of conformal fields on the chosen voxels: computed in tasks when they are first asked for, and kept while
they are in use."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from cachetools import LRUCache
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Singles
from bixel.datasets.linac.field import Field
from bixel.datasets.linac.machines import load_machine
from bixel.pipeline.methods.conformal.regions import Choice, Region, surface
from bixel.pipeline.methods.conformal.table import ConformalTable
from bixel.pipeline.study.directions import Directions
from bixel.pipeline.work.run import Run
from bixel.solvers.conformal.field_search import Name
from bixel.solvers.conformal.wop import Voxels, Weights, wop
from bixel.workers.graph.window import expected_threads
from bixel.workers.tasks.beams import BeamSpec, anatomy_of
from bixel.workers.tasks.fields import Aim, Direction, Setup, several_directions, solve_without

KEPT_FIELDS = 2000  # beyond those of the latest request; the least recently used go first


class FieldSource:
    """A `bixel.solvers.conformal.field_search.Source`. It can solve once `voxels` is set."""

    voxels: Voxels

    def __init__(self, run: Run, table: ConformalTable, choice: Choice) -> None:
        study, first = run.study, run.study.candidates[0]
        assert isinstance(first, BeamSpec) and study.case.grid and table.energies
        case, optics, points = study.case, first.optics, anatomy_of(study.case.path, study.case.id).points_mm

        def outline(regions: list[Region]) -> Singles:
            rows = np.concatenate([region.rows for region in regions])
            return np.asarray(points[rows[surface(case, rows)]])

        voxel_mm = max(study.case.grid.spacing_mm)
        self.setup = Setup(
            store=case.path,
            case_id=case.id,
            isocentre_mm=first.isocentre_mm,
            machines=tuple((name, load_machine(name).key) for name in table.energies),
            sad_mm=load_machine(table.energies[0]).sad_mm,
            margin_mm=max(optics.margin_mm, voxel_mm / 2),
            field_mm=optics.field_mm,
            mlc=table.mlc,
            leaf_mm=table.leaf_mm,
            parts=table.parts,
            wedge_angles=tuple(table.wedges),
            target_outline=outline([region for region in choice.regions if region.kind == "target"]),
            organ_outlines=tuple(
                outline([r]) for r in choice.regions if r.kind == "organ" and table.leaves == "organs"
            ),
            voxel_mm=voxel_mm,
            points=points[choice.rows],
            in_target=choice.of_kind("target"),
            in_organ=choice.of_kind("organ"),
        )
        self._run, self._sample, self._shared = run, table.hessian_sample, run.pool.share("field-setup", self.setup)
        self.allowed = cache(Directions(case, optics, table).allowed)
        self._aims: dict[tuple[float, float], Aim | None] = {}
        self._kept = LRUCache[Name, tuple[Field, Singles] | None](np.inf)  # `doses` trims it
        self.visible = self.setup.in_target.copy()  # from the open field of some direction so far
        self.computed = self.solves = self.iterations = 0

    def keep_voxels(self, kept: NDArray[np.bool_]) -> None:
        setup = self.setup
        self.setup = replace(setup, **{key: getattr(setup, key)[kept] for key in ("points", "in_target", "in_organ")})
        self._shared, self.visible = self._run.pool.share("field-setup", self.setup), self.visible[kept]
        for name, known in self._kept.items():
            self._kept[name] = known and (known[0], known[1][kept])

    def doses(self, names: Sequence[Name]) -> tuple[list[Name], Floats]:
        self._compute([name for name in names if name not in self._kept and self.allowed(name.gantry, name.couch)])
        found = {name: known[1] for name in names if (known := self._kept.get(name))}
        while len(self._kept) > len(names) + KEPT_FIELDS:
            self._kept.popitem()
        return list(found), np.array(list(found.values()), dtype=np.float64).reshape(-1, len(self.visible))

    def fields(self, names: Sequence[Name]) -> list[Field]:
        self.doses(names)
        return [known[0] for name in names if (known := self._kept[name])]

    def _compute(self, names: list[Name]) -> None:
        by_direction = defaultdict(list)
        for name in names:
            by_direction[name.gantry, name.couch].append(name)
        if not by_direction:
            return
        pool, asked = self._run.pool, [(group, self._aims.get(angles)) for angles, group in by_direction.items()]
        threads = expected_threads(pool, self._run.expected_workers)
        tasks = min(len(asked), threads * (1 + len(names) // (100 * threads)))
        with self._run.stage("dose"):
            batches = [asked[task::tasks] for task in range(tasks)]
            answers: list[list[Direction]] = pool.results(
                pool.submit("field-dose", several_directions, self._shared, batch) for batch in batches
            )
        for batch, directions in zip(batches, answers, strict=True):
            for (group, _), direction in zip(batch, directions, strict=True):
                self._aims[group[0].gantry, group[0].couch] = direction.aim
                self._kept.update({name: direction.fields.get(name) for name in group})
                self.computed += len(direction.fields)
                if direction.visible is not None:
                    self.visible |= direction.visible

    def _counted(self, weights: Weights) -> Weights:
        self.solves, self.iterations = self.solves + 1, self.iterations + weights.iterations
        return weights

    def solve(self, doses: Floats, x: Floats) -> Weights:
        with self._run.stage("solve"):
            return self._counted(wop(doses, self.voxels, x, sample=self._sample))

    def solve_without_each(self, doses: Floats, x: Floats) -> list[Weights]:
        pool = self._run.pool
        with self._run.stage("solve"):
            shared = pool.share("field-doses", doses), pool.share("voxels", self.voxels)
            trials = (pool.submit("deletion", solve_without, *shared, x, n, self._sample) for n in range(len(x)))
            return list(map(self._counted, pool.results(trials)))
