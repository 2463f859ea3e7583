"""`bixel reproduce`: a paper's experiments, on a page beside the paper's own results."""

import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from bixel.datasets.errors import InputError, shortage_reported, suggest
from bixel.pipeline.papers import PAPERS


def reproduce(
    name: Annotated[str, typer.Argument(help=f"The paper's first author: {', '.join(PAPERS)}.")],
    full: Annotated[bool, typer.Option("--full", help="At the paper's size, which may take hours.")] = False,
    output: Annotated[Path | None, typer.Option(help="The folder for the page. Default: runs/NAME.")] = None,
    cluster: Annotated[str, typer.Option(help="local, slurm, pbs, or the address of a Dask scheduler.")] = "local",
    workers: Annotated[int | None, typer.Option(min=1, help="The number of workers.")] = None,
) -> None:
    """Run a paper's experiments, and write a page that sets its tables and figures beside Bixel's."""
    from bixel.client import Client
    from bixel.pipeline.files import write_whole
    from bixel.pipeline.job.cluster_table import ClusterTable
    from bixel.pipeline.papers.exhibit import Lab
    from bixel.pipeline.report.markup import render
    from bixel.workers.pool import Pool

    if (name := name.casefold().replace("ó", "o")) not in PAPERS:
        raise InputError(f"There is no paper {name!r}. {suggest(name, PAPERS)}")
    paper, folder, exhibits = import_module(f"bixel.pipeline.papers.{name}"), output or Path("runs", name), []
    with shortage_reported(page := folder.resolve() / f"{name}.html"):
        folder.mkdir(parents=True, exist_ok=True)
    with Client(cluster, workers=workers) as client:

        def run(job: dict[str, Any]) -> Any:
            return client.submit(job).result()

        def pool() -> Pool:
            own = client._connect(ClusterTable())
            return Pool(own.client, check=own.check)

        for exhibit in paper.exhibits(Lab(run, pool, page.parent, full)):
            exhibits.append(exhibit)
            text = render("paper.html", [], title=paper.TITLE, source=paper.SOURCE, exhibits=exhibits, full=full)
            write_whole(page, text.encode())  # each time, so that a long run can be read as it goes
            print(time.strftime("%H:%M:%S"), exhibit.title, file=sys.stderr)
    print(f"Page: {page}")
