"""What every planning method ends in, and how it is kept in a run folder."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bixel.datasets.anatomy.dose import Dose, Refinement
from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.linac.treatment import TreatmentBeam, packed, unpacked
from bixel.datasets.store.arrays import check_format, read_array, staged, write_group
from bixel.datasets.store.beam import Beam
from bixel.datasets.store.case import Case, PathLike
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.summed import Summed, course_of
from bixel.pipeline.files import FORMAT_VERSION, JOB, PLAN, read_summary, write_parquet
from bixel.pipeline.verdict import verdict_in

if TYPE_CHECKING:
    import pyarrow
    from matplotlib.axes import Axes

    from bixel.pipeline.arrays import Arrays
    from bixel.pipeline.views.axes import Names, Reference, SomeAxes

OPTIONAL_ARRAYS = ("sequenced_dose", "relaxation", "raw_dose", "raw_error")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A plan: beams, their fluence, and the dose that they give over the whole course, in Gy.

    - `case`: the `Case`, with the job's derived structures.
    - `beams`: each has `gantry`, `couch`, `collimator`, `couch_z`, `isocentre_mm` and the count of its `beamlets`.
    - `fluence`: an array for each beam, with a value for each beamlet.
    - `positions_mm`: for each beam, its beamlets' centres (u, v), or None where they are not known.
    - `dose`: that of the fluence, as (z, y, x); or one value a matrix row, where the case has no grid.
    - `sequenced_dose`: that of the MLC segments, or None where the plan has none.
    - `relaxation`: of a repair, each voxel's change of limit: + raises a maximum, and − lowers a minimum.
    - `raw_dose`, `raw_error`: of Monte Carlo, each voxel's dose as it was scored, and its standard error.
    - `summary`: a dict, as in summary.json. Its "verdict" has the goals and limits.
    - `history`: arrays of "iteration", "seconds" and "objective".
    - `job_text`: the job file, with its defaults filled in.
    - `folder`: the run folder, or None.
    """

    case: Case
    beams: tuple[Beam, ...]
    fluence: list[Floats]
    positions_mm: list[Floats | None]
    dose: Floats
    summary: dict[str, Any]
    history: Mapping[str, NDArray[Any]]
    job_text: str
    folder: Path | None = None
    sequenced_dose: Floats | None = None
    relaxation: Floats | None = None
    judged: Dose | None = None  # the dose that the verdict is on, if that is not just `dose`
    treatments: tuple[TreatmentBeam, ...] | None = None  # control points, where there are any
    earlier: tuple[tuple[Dose, int | None], ...] = ()  # the courses of [[prior]], each with its fractions
    raw_dose: Floats | None = None
    raw_error: Floats | None = None
    own_engine: Dose | None = None  # the plan's dose by that, where `dose` is Monte Carlo's

    def __repr__(self) -> str:
        beams, place = f"{len(self.beams)} beam{'s' * (len(self.beams) > 1)}", f", in {self.folder}" * bool(self.folder)
        what = f"{self.summary.get('method', 'dose')} on {self.case.name!r}, {beams}{place}"
        return f"<Result of {what}. {verdict_in(self.summary)['text']}>"

    def _repr_html_(self) -> str:
        from bixel.pipeline.views.html import of_result

        return of_result(self)

    @property
    def objective(self) -> float:
        """The sum of the objective's terms, which the summary lists under "terms"."""
        return float(self.summary["objective"])

    @cached_property
    def evaluation(self) -> Evaluation:
        """The dose that the verdict is on, as `evaluate` gives it. With [[prior]], it is the sum of all courses."""
        fractions = self.summary.get("fractions") or self.summary.get("delivery", {}).get("fractions")
        own = Evaluation(self.case, self.judged or Dose(self.dose), self.summary.get("prescription"), fractions)
        return Summed(own, [course_of(self.case, *course) for course in self.earlier]) if self.earlier else own

    def arrays(self, spacing_mm: ArrayLike | None = None, shape: Sequence[int] | None = None) -> "Arrays":
        """The CT as `hu`, a dict of `masks`, this course's `dose` and their `affine`, as keys and as attributes.

        The arrays are (z, y, x), on the dose grid or with that `spacing_mm`. `shape` crops or pads them about the
        targets' centre. `affine` takes (z, y, x, 1) as indices to the patient's (x, y, z, 1) in mm.
        """
        from bixel.pipeline.arrays import arrays_of

        return arrays_of(self.evaluation.courses[0], spacing_mm, shape)

    def metric(self, structure: str, metric: str) -> float:
        """A metric such as "D95%", "V20Gy" or "CI" of the dose that the verdict is on. A dose is in Gy, a V in %."""
        return self.evaluation.metric(structure, metric)

    def dvh(self) -> "pyarrow.Table":
        """The DVHs of the dose that the verdict is on, as in dvh.parquet."""
        return self.evaluation.dvh()

    def plot_dvh(
        self, structures: "Names" = None, *, reference: "Reference" = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the DVHs on Matplotlib axes, and return those. See `bixel.plot_dvh`."""
        from bixel.pipeline.views.dvh import plot_dvh

        return plot_dvh(self, structures, reference=reference, ax=ax)

    def plot_dose(
        self,
        plane: str = "axial",
        *,
        at_mm: float | None = None,
        index: int | None = None,
        structures: "Names" = None,
        isodoses: Sequence[float] = (),
        max_gy: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a slice of the dose over the CT on Matplotlib axes, and return those. See `bixel.plot_dose`."""
        from bixel.pipeline.views.dose import plot_dose

        axes: Axes = plot_dose(
            self, plane, at_mm=at_mm, index=index, structures=structures, isodoses=isodoses, max_gy=max_gy, ax=ax
        )
        return axes

    def plot_fluence(self, beam: int | Iterable[int] | str = 0, *, ax: "SomeAxes" = None) -> Any:
        """Draw a beam's fluence, or that of "all", on Matplotlib axes, and return those. See `bixel.plot_fluence`."""
        from bixel.pipeline.views.fluence import plot_fluence

        return plot_fluence(self, beam, ax=ax)

    @classmethod
    def open(cls, folder: PathLike) -> "Result":
        """Read a run folder. It opens whole even where its case store is gone, but for `case.matrix`."""
        import pyarrow
        import pyarrow.parquet

        folder = Path(folder).expanduser().resolve()
        summary = read_summary(folder)
        store = folder / "plan.zarr"
        if "cohort" in summary:
            raise InputError(
                f"{folder} holds a cohort. Open it with bixel.Cohort.open, or name a run folder inside it."
            )
        if "objective" not in summary or not store.is_dir():
            raise InputError(f"{folder} holds no plan: its run is {summary['status']}.")
        attributes = check_format(store, "plan", FORMAT_VERSION)
        beams = tuple(Beam.of(beam) for beam in attributes["beams"])
        cuts = np.cumsum([beam.beamlets for beam in beams])[:-1]
        try:
            table = pyarrow.parquet.read_table(folder / "history.parquet")
            job_text = (folder / JOB).read_text(encoding="utf-8")
        except (FileNotFoundError, pyarrow.ArrowException) as error:
            raise InputError(f"The run folder {folder} has a missing or corrupt file: {error}") from None
        case = _case_of(store, attributes["case"], beams)
        arrays: dict[str, Any] = {name: read_array(store / name) for name in ["dose", *attributes["more"]]}
        listed = attributes.get("treatments")
        return cls(
            case=case,
            beams=beams,
            fluence=np.split(read_array(store / "fluence"), cuts),
            positions_mm=[None if np.isnan(p).any() else p for p in np.split(read_array(store / "positions_mm"), cuts)],
            summary=summary,
            history={name: table[name].to_numpy() for name in table.column_names},
            job_text=job_text,
            folder=folder,
            judged=_read_dose(store, attributes["judged"], case, arrays) if "judged" in attributes else None,
            treatments=None if listed is None else unpacked(listed, read_array(store / "control_points")),
            earlier=tuple(
                (_read_dose(store, course, case, {}, f"earlier_{n}_"), course["fractions"])
                for n, course in enumerate(attributes.get("earlier", ()))
            ),
            own_engine=_read_dose(store, own, case, {}, "own_") if (own := attributes.get("own_engine")) else None,
            **arrays,
        )


def result_of(run: object) -> Result:
    """A result, or that of a run folder."""
    if not isinstance(run, Result | str | os.PathLike):
        raise InputError(f"Give a result or a run folder, not {run!r:.80}.")
    return run if isinstance(run, Result) else Result.open(run)


def write_result(result: Result, folder: Path) -> None:
    """What `Result.open` reads beside the job and the summary."""
    write_plan(result, folder / PLAN)
    write_parquet(folder / "history.parquet", dict(result.history))


def write_plan(result: Result, store: Path) -> None:
    """The plan's arrays, and a copy of the anatomy so that the run folder stands alone."""
    more = {name: array for name in OPTIONAL_ARRAYS if (array := getattr(result, name)) is not None}
    attributes: dict[str, Any] = {
        "bixel": "plan",
        "format_version": FORMAT_VERSION,
        "case": str(result.case.path),
        "more": list(more),
        "beams": [asdict(beam) for beam in result.beams],
    }
    positions = [
        np.full((beam.beamlets, 2), np.nan) if known is None else known
        for beam, known in zip(result.beams, result.positions_mm, strict=True)
    ]
    arrays: dict[str, Any] = {"dose": result.dose, "fluence": np.concatenate(result.fluence)}
    arrays["positions_mm"] = np.concatenate(positions)
    if judged := result.judged:
        twins = (n for n in ("dose", "sequenced_dose") if np.array_equal(getattr(result, n), judged.values))
        attributes["judged"] = _packed(judged, next(twins, "judged_dose"), arrays)
    if result.own_engine:
        attributes["own_engine"] = _packed(result.own_engine, "own_dose", arrays, "own_")
    for n, (dose, fractions) in enumerate(result.earlier):
        listed = _packed(dose, f"earlier_{n}_dose", arrays, f"earlier_{n}_") | {"fractions": fractions}
        attributes.setdefault("earlier", []).append(listed)
    if result.treatments is not None:
        attributes["treatments"], arrays["control_points"] = packed(result.treatments)
    with staged(store, replace=True) as scratch:
        write_group(scratch, attributes, arrays | more, private=True)
        result.case.write_anatomy(scratch / "case")


def _packed(dose: Dose, name: str, arrays: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Add a dose to the arrays, and return what `_read_dose` needs to find it."""
    refinement = dose.refinement if dose.fine is not None else None
    arrays.setdefault(name, dose.values)
    if refinement:
        arrays |= {f"{prefix}fine_nodes": refinement.nodes, f"{prefix}fine_dose": dose.fine}
    return {"values": name, "factors": refinement and refinement.factors}


def _read_dose(
    store: Path, listed: Mapping[str, Any], case: Case, read: Mapping[str, Floats], prefix: str = ""
) -> Dose:
    values = read[name] if (name := listed["values"]) in read else read_array(store / name)
    if not (listed["factors"] and case.grid):
        return Dose(values)
    refinement = Refinement(case.grid, tuple(listed["factors"]), read_array(store / f"{prefix}fine_nodes"))
    return Dose(values, refinement, read_array(store / f"{prefix}fine_dose"))


def _case_of(store: Path, original: str, beams: tuple[Beam, ...]) -> Case:
    copy = Case(store / "case")
    try:
        case = Case(original, _first=[beam.key for beam in beams])
    except (InputError, OSError):
        return copy
    case = case.with_names({name: own for name, own in copy.renamed.items() if own in case.structure_names})
    derived = {name: voxels for name, voxels in copy.structures.items() if name not in case.structure_names}
    # The shapes are those that the run was judged on, even if the store has been imported again since.
    return case.with_structures(derived).with_shapes(copy.shapes) if case.id == copy.id else copy
