"""What a job with `cases` or [sweep] ends in."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bixel.datasets.errors import InputError
from bixel.datasets.store.case import PathLike
from bixel.pipeline.cohort_table import RESULTS
from bixel.pipeline.files import SUMMARY, read_summary
from bixel.pipeline.result import Result

if TYPE_CHECKING:
    import pyarrow


@dataclass(frozen=True, eq=False, repr=False)
class Cohort:
    """Many runs, in one folder. A plan is read only when it is asked for.

    - `table`: a pyarrow Table with a row for each run, as in results.parquet. `len(cohort)` counts them.
    - `summary`: a dict, as in summary.json.
    - `folder`: the job's `output`.
    """

    folder: Path
    summary: dict[str, Any]
    table: "pyarrow.Table"

    def __repr__(self) -> str:
        state = self.summary["verdict"]["text"] if "verdict" in self.summary else f"{len(self)} have ended."
        return f"<Cohort of {self.summary['cohort']['runs']} runs, in {self.folder}. {state}>"

    def _repr_html_(self) -> str:
        from bixel.pipeline.views.html import of_cohort

        return of_cohort(self)

    @classmethod
    def open(cls, folder: PathLike) -> "Cohort":
        """Read a cohort's folder. While it runs, the table has the runs that have ended."""
        import pyarrow
        import pyarrow.parquet

        folder = Path(folder).expanduser().resolve()
        if "cohort" not in (summary := read_summary(folder)):
            raise InputError(f"{folder} holds one run, and no cohort. Open it with bixel.Result.open.")
        try:
            # In one read, since the driver may replace the file at any moment.
            table = pyarrow.parquet.read_table(pyarrow.BufferReader((folder / RESULTS).read_bytes()))
        except (FileNotFoundError, pyarrow.ArrowException) as error:
            raise InputError(f"{folder / RESULTS} is missing or corrupt ({error}). --resume writes it again.") from None
        return cls(folder, summary, table)

    def __len__(self) -> int:
        return int(self.table.num_rows)

    def result(self, run: int | str) -> Result:
        """A run's plan, by its row in the table or by its name in the column `run`."""
        names = self.table["run"].to_pylist()
        if isinstance(run, str) and run not in names:
            raise InputError(f"{self.folder} has no run {run!r}. The table's column `run` names them.")
        row = names.index(run) if isinstance(run, str) else range(len(names))[run]
        if self.table["objective"][row].as_py() is None:
            cause = self.table["error"][row].as_py() or "It was cancelled."
            raise InputError(f"The run {names[row]} has no plan. {cause}")
        return Result.open(self.folder / names[row])

    def results(self) -> Iterator[Result]:
        """The plans, one at a time, in the table's order. Runs with no plan are passed over."""
        return (self.result(row) for row, value in enumerate(self.table["objective"].to_pylist()) if value is not None)

    def blend(
        self,
        shares: Mapping[int, float] | Mapping[str, float],
        output: PathLike | None = None,
        *,
        arcs: bool = False,
        segments: int | None = None,
        overwrite: bool = False,
    ) -> Result:
        """The mix of a [pareto] job's plans, such as `{0: 0.5, 8: 0.5}` of the table's rows, delivered and judged.

        It is delivered as those plans are; or else as `arcs`, or with so many `segments` in all. `output` is a run
        folder to write.
        """
        from bixel.blending import blend

        return blend(self, shares, output, arcs=arcs, segments=segments, overwrite=overwrite)


def is_cohort(folder: Path) -> bool:
    return (folder / SUMMARY).is_file() and "cohort" in read_summary(folder)
