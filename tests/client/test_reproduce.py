"""`bixel reproduce` writes a page with the paper's figures beside Bixel's."""

import html
import re

import pytest
from plans import command


def tables(page):
    def cells(row):
        return [html.unescape(cell.split("<")[0]).strip() for cell in re.split(r"<t[dh][^>]*>", row)[1:]]

    found = re.findall(r"<table.*?</table>", page.read_text(encoding="utf-8"), re.S)
    return [list(map(cells, table.split("<tr>")[1:])) for table in found]


def reproduced(capsys, folder, name):
    answer = command(capsys, "reproduce", name, "--output", folder)
    assert answer.status == 0 and str(folder / f"{name}.html") in answer.out
    return tables(folder / f"{name}.html")


def test_both_forms_relax_few_voxels_by_little_as_in_the_paper(capsys, tmp_path):
    *_, theirs, (_, penalty, barrier) = reproduced(capsys, tmp_path, "ketabchi")
    assert theirs[1][3:] == ["69", "0.495"]
    assert penalty[1:] == barrier[1:] and 0 < int(penalty[3]) < 85 and 0 < float(penalty[4]) < 0.8


def test_an_unknown_paper_is_named(capsys):
    answer = command(capsys, "reproduce", "alemann")
    assert answer.status and "aleman" in answer.err.replace("alemann", "")


@pytest.mark.slow
def test_optimised_angles_beat_equidistant_ones_as_in_the_paper(capsys, tmp_path):
    for _, free, coplanar, equidistant, rectangles in reproduced(capsys, tmp_path, "engel")[0][1:]:
        assert float(free) < float(coplanar) < min(float(equidistant), float(rectangles))


@pytest.mark.slow
def test_scenarios_spare_the_collar_that_a_margin_treats_as_in_the_paper(capsys, tmp_path):
    _, scenarios, margin = next(t for t in reproduced(capsys, tmp_path, "olafsson") if t[0][1] == "CTV minimum")
    assert float(scenarios[1]) > 64 and float(scenarios[2]) < float(margin[2]) and float(scenarios[3]) < 20
