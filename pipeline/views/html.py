"""Small HTML views for notebooks. They have no scripts and no style sheet, and take the colours of the page."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from bixel.pipeline.verdict import limit_text, verdict_in

if TYPE_CHECKING:
    from bixel.datasets.store.case import Case
    from bixel.pipeline.cohort import Cohort
    from bixel.pipeline.result import Result

MOST_ROWS = 30  # of a cohort

_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(template: str, **values: Any) -> str:
    # The classes keep MathJax, old and new, from reading a name with dollar signs as a formula.
    view = _TEMPLATES.get_template(template).render(**values)
    return f'<div class="tex2jax_ignore mathjax_ignore">{view}</div>'.encode(errors="replace").decode()


def of_case(case: "Case") -> str:
    return render("case.html", case=case)


def of_result(result: "Result") -> str:
    summary = result.summary
    return render("result.html", result=result, summary=summary, verdict=verdict_in(summary), limit_text=limit_text)


def of_cohort(cohort: "Cohort") -> str:
    table = cohort.table.slice(0, MOST_ROWS)
    columns = [name for name in table.column_names if name != "error" or table[name].null_count < len(table)]
    return render("cohort.html", cohort=cohort, columns=columns, rows=table.to_pylist())
