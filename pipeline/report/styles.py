"""How plans and structures are told apart on a page: a run by its line style, a structure by its colour."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from bixel.pipeline.report.slices.veil import Veil
from bixel.pipeline.result import Result
from bixel.pipeline.verdict import verdict_in

# Each shows on white paper and on a dark CT. Targets are warm, as planning systems draw them.
TARGET_COLOURS = ("#e11d48", "#f97316", "#d946ef", "#b45309", "#fb7185", "#9f1239")
ORGAN_COLOURS = (
    *("#2563eb", "#16a34a", "#9333ea", "#06b6d4", "#ca8a04", "#0f766e", "#818cf8"),
    *("#84cc16", "#a8715a", "#0369a1", "#c084fc", "#4d7c0f", "#34d399", "#475569"),
)
BODY_COLOUR = "#94a3b8"
_DASHES = ((), (4, 2), (1, 1.5), (6, 1.5, 1, 1.5), (10, 3), (2, 4))


@dataclass(frozen=True)
class Shown:
    result: Result
    label: str
    dashes: tuple[float, ...]  # on and off lengths, in line widths; empty for a solid line
    colours: Mapping[str, str]  # of every structure on the page that is not empty, targets first
    is_reference: bool = False
    number: int = 0  # its place on the page
    veil: Veil | None = None  # None shows the whole anatomy

    @property
    def verdict(self) -> Mapping[str, Any]:
        return verdict_in(self.result.summary)


def runs_of(results: Sequence[Result], reference: Result | None = None) -> list[Shown]:
    colours, labelled = _colours(results), list(zip(results, _labels(results), strict=True))
    if reference:
        labelled.append((reference, reference.summary.get("label", "reference dose")))
    return [
        Shown(
            result,
            label,
            _DASHES[i] if i < len(_DASHES) else (6, 1.5, *(1, 1.5) * (i - len(_DASHES) + 2)),
            colours,
            i == len(results),
            i,
        )
        for i, (result, label) in enumerate(labelled)
    ]


def _labels(results: Sequence[Result]) -> list[str]:
    """The run folders' names, with as many parents as tell them apart."""
    paths = [result.folder.parts if result.folder else (f"plan {i}",) for i, result in enumerate(results, 1)]
    depth = 1
    while len({path[-depth:] for path in paths}) < len(set(paths)):
        depth += 1
    return ["/".join(path[-depth:]) for path in paths]


def _colours(results: Sequence[Result]) -> dict[str, str]:
    cases = [result.case for result in results]
    sizes = {name: len(voxels) for case in cases for name, voxels in case.structures.items() if len(voxels)}
    targets = dict.fromkeys(name for case in cases for name in case.targets)
    organs = [name for name in sizes if name not in targets]
    body = [name for name in organs if 2 * sizes[name] > sum(sizes.values())]
    return {
        **dict(zip(targets, cycle(TARGET_COLOURS))),
        **dict(zip((name for name in organs if name not in body), cycle(ORGAN_COLOURS))),
        **dict.fromkeys(body, BODY_COLOUR),
    }
