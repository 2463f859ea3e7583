import csv
import io
import random
import zipfile

import numpy as np
import pytest
from openpyxl import Workbook
from openpyxl.styles import Font
from plans import prepare
from scipy import sparse

from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.goals import parse_requirement
from bixel.pipeline.aims.protocol import goals_for_case
from bixel.pipeline.job.file import Job

GOALS = [
    ("PTV 70", "D", 95, ">=", 66.5, "Gy"),
    ("Rückenmark", "D", 0, "<", 4500, "cGy"),
    ("Lung_L", "V", 20, "<=", 30, "%"),
    ("Lung_L", "mean", 0, "<", 12.25, "Gy"),
]
HEADER = ["Structure", "Metric", "Comparison", "Value", "Unit"]
ROWS = [
    ["PTV 70", "D95%", ">=", 66.5, "Gy"],
    ["Rückenmark", "Dmax", "<", 4500, "cGy"],
    ["Lung_L", "V20Gy", "<=", 30, "%"],
    ["Lung_L", "Dmean", "<", 12.25, "Gy"],
]
BODY = "PTV 70,D95% >= 66.5 Gy\nRückenmark,Dmax < 4500 cGy\nLung_L,V20Gy <= 30%\nLung_L,Dmean < 12.25 Gy\n"
PLAIN = f"Structure,Goal\n{BODY}"


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    structures = {"PTV 70": [0], "Rückenmark": [1], "Lung_L": [2], "Eye L": [3], "eye_l": [3]}
    made = Case.from_matrices(tmp_path_factory.mktemp("case") / "c.zarr", [sparse.eye(4).tocsr()], structures)
    return made.with_structures({"Lens": np.array([], dtype=np.int64)})


@pytest.fixture
def read(case, tmp_path):
    def goals_and_notes(content):
        path = tmp_path / "protocol"
        if isinstance(content, Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        tables, notes = goals_for_case(path, case)
        asked = [(table.structure, parse_requirement(table.require)) for table in tables]
        return [(name, r.metric, r.at, r.comparison, r.bound, r.unit) for name, r in asked], notes

    return goals_and_notes


def workbook(*sheets):
    book = Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet() if number else book.active
        for row in rows:
            sheet.append(row)
    return book


def rewritten(book, old, new):
    saved, changed = io.BytesIO(), io.BytesIO()
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as target:
        assert old in source.read("xl/worksheets/sheet1.xml")
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return changed.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        BODY,
        f"Head and neck, 2024 edition\n\n{BODY}",
        f"Struktur,Vorgabe\n{BODY}",
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Lung, radical\n" + BODY.replace(",", ";").replace(".", ","),
        PLAIN.replace("4500", "4\u202f500").replace("66.5 Gy", "6.65E+01 Gy."),
        PLAIN.replace("ü", "u\u0308").replace("PTV 70", " ptv\xa070\u200b").replace("Lung_L", "LUNG L"),
        PLAIN.replace("Lung_L,V", "Organs at risk\nLung_L\n,V").replace("Lung_L,D", ",D"),
        PLAIN.replace("V20Gy <= 30%\nLung_L,Dmean < 12.25 Gy", '"V20Gy <= 30%\nDmean < 12.25 Gy"'),
        PLAIN.replace("V20Gy <= 30%", "V20Gy[%] at most 30").replace("Dmean < 12.25 Gy", "Mean dose (Gy) < 12.25"),
        "ROI name,DVH parameter,Limit [Gy],Notes\nPTV 70,D95,≥ 66.5,V95% < 3 in boost\nRückenmark,max,<4500 cGy\n"
        "Organ,Constraint,Tolerance (%)\nLung_L,V20Gy,≤30\n,mean,< 12.25 Gy\n",
        "".join(f"{number},{line},see 4.2\n" for number, line in enumerate(BODY.splitlines())),
    ],
)
def test_layouts_give_the_same_goals(read, text):
    assert read(text) == (GOALS, [])


@pytest.mark.parametrize("seed", range(60))
def test_any_way_of_saving_gives_the_same_goals(read, seed):
    pick = random.Random(seed).choice
    order = random.Random(seed).sample(range(5), 5)
    mark, signs = pick(".,"), pick([{}, {">=": "≥", "<=": "≤"}, {">=": "=>", "<=": "=<"}])
    rows = [[signs.get(cell, str(cell).replace(".", mark)) for cell in row] for row in ROWS]
    rows[3][0] = pick(["", "lung l"])
    rows = pick([[], [[pick([str.upper, str.lower])(cell) for cell in HEADER]]]) + rows
    rows = [[row[column] for column in order] for row in rows]
    rows.insert(pick(range(4)), pick([[], [""] * 5]))
    rows = pick([[], [["Protocol 7; lung, radical"], []]]) + rows
    assert read(workbook(rows)) == (GOALS, [])
    text, quoting = io.StringIO(), pick([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
    csv.writer(text, delimiter=pick(",;\t"), lineterminator=pick(["\n", "\r\n", "\r"]), quoting=quoting).writerows(rows)
    assert read(text.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]))) == (GOALS, [])


@pytest.mark.parametrize(
    ("other", "goal", "bound"),
    [
        ("12,5", "V5Gy < 1.500 cc", 1500),
        ("12,5", "V5Gy < 1,500 cc", 1.5),
        ("12.5", "V5Gy < 1,500 cc", 1500),
        ("12", "Dmax < 4,500 cGy", 4500),
        ("12", "Dmax < 4.500 cGy", 4500),
        ("12", "Dmax < 4.500,5 cGy", 4500.5),
        ("12", "Dmax < 47,125 Gy", 47.125),
        ("12,5", "Dmax < 47.125 Gy", 47.125),
    ],
)
def test_the_unit_or_the_sheet_settles_a_mark_of_thousands(read, other, goal, bound):
    goals, notes = read(f"Lung_L;Dmean < {other} Gy\nLung_L;{goal}\n")
    assert (goals[1][4], notes) == (bound, [])


@pytest.mark.parametrize("metric", ["D0.1cc", "D0,1cc", "V2.5Gy", "D99.5%"])
def test_a_point_in_a_metric_is_not_the_sheet_s_decimal_mark(read, metric):
    goals, _ = read(f"Lung_L;{metric} < 12,5 %\nLung_L;V5Gy < 2.250 cc\n")
    assert [goal[4] for goal in goals] == [12.5, 2250]


@pytest.mark.parametrize("end", ["PTV 70,Dmax,<7", "PTV"])
def test_a_sheet_that_may_be_cut_short_is_noted(read, end):
    assert "cut short" in read(f"ROI,Metric,Limit (Gy)\nLung_L,Dmax,<45\n{end}")[1][0]


def test_windows_1252_is_read_with_a_warning(read):
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert read(PLAIN.encode("cp1252")) == (GOALS, [])


def test_cells_are_read_as_a_spreadsheet_shows_them(read):
    book = workbook([HEADER, *ROWS])
    sheet = book.active
    sheet["D2"] = "=70*0.95"
    sheet["D3"].number_format, sheet["E3"] = '0" cGy"', None
    sheet["D4"], sheet["D4"].number_format = 0.3, "0%"
    sheet.merge_cells("A4:A5")
    sheet["XFD1048576"].font = Font(bold=True)
    with pytest.raises(InputError, match=r"row 2: The formula =70\*0.95 has no value"):
        read(book)
    computed = rewritten(book, b"</f><v", b"</f><v>66.5</v><x")
    assert read(computed) == (GOALS, [])


def test_a_merged_cell_outranks_the_unit_in_its_heading(read):
    book = workbook([["ROI", "Goal (Gy)", "Unit"], ["PTV 70", "Dmin > 95", "%"], ["Lung_L", "Dmax < 50"]])
    book.active.merge_cells("C2:C3")
    assert [goal[-1] for goal in read(book)[0]] == ["%", "%"]


def test_every_visible_worksheet_is_read(read):
    other = [["Lung_L", "Dmean < 20 Gy"]]
    book = workbook([["Approved in May"]], [HEADER, *ROWS[:2]], [*ROWS[2:], ["Lung_L", "Dmax", "<", 9, "Gy"]], other)
    book.worksheets[2]["D3"].font = Font(strike=True)
    with pytest.raises(InputError, match=r"'Sheet3', row 1: .* 'Dmean < 12.25 Gy' in worksheet 'Sheet2'"):
        read(book)
    book.worksheets[3].sheet_state = "hidden"
    goals, notes = read(book)
    assert goals == GOALS
    for note, words in zip(notes, ["'Sheet' holds no goals", "row 3 is struck", "'Sheet3' is hidden"], strict=True):
        assert words in note


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{PLAIN}Eye L,", "row 6 ('Eye L') holds no goal"),
        (f"{PLAIN}Note: Dmax < 5 Gy is for children", "row 6 ('Note: Dmax < 5 Gy is for children') holds no goal"),
        (f"{PLAIN}# Eye L,Dmax < 5 Gy", "row 6 ('# Eye L') holds no goal"),
        (f"Lung protocol for V20Gy < 30%\n{PLAIN}", "row 1 is outside the table"),
        (PLAIN.replace("Goal", "Goal,Comment") + "Eye L,,Dmax < 5 Gy in 2019", "row 6 ('Eye L') holds no goal"),
        (PLAIN.replace("Goal", "Goal,Variation").replace("30%", "30%,< 35%"), "column 'Variation' is not read"),
        (PLAIN.replace("30%", "30%,was V20Gy < 35%"), "column 3 is not read"),
    ],
)
def test_what_is_left_out_is_noted(read, text, words):
    goals, (note,) = read(text)
    assert goals == GOALS
    assert words in note


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no goals"),
        (f"Eye L,Dmax < 5 Gy\n{PLAIN}", "row 1: This goal is outside the table"),
        (f"Heart,Dmean,<,5,Gy\n{PLAIN}", "row 1: This goal is outside the table"),
        (f"Lung_L: V5Gy < 60%\n{BODY}", "row 1: This goal is outside the table"),
        (f"{PLAIN}Eye L Dmax < 5 Gy", "row 6: This goal is not in the column"),
        (f"{PLAIN}Heart mean at most 5 Gy", "row 6: This goal is not in the column"),
        (f"{PLAIN}Eye L,,Dmax < 5 Gy", "row 6: This goal is not in the column"),
        (PLAIN.replace("30%", "30%,V5Gy < 60%"), "row 4: There is a goal in a column that is not read"),
        (BODY.replace("30%", "30%,V5Gy < 60%"), "row 3: There is a goal in a column that is not read"),
        ("ROI,Metric,Per protocol,Variation acceptable\nLung_L,Dmax,< 45 Gy,45 to 50 Gy", "row 2: "),
        ("ROI,Goal,Mandatory\nLung_L,Dmax < 45 Gy,< 5O Gy", "row 2: .* cannot be read"),
        ("ROI,Goal,Optimal\nLung_L,Dmax < 45 Gy,< 4O Gy", "row 2: .* cannot be read"),
        ("Structure,Goal\n", "holds no goals"),
        ("Lung_R,Dmax < 1 Gy", "No goal in .* Did you mean 'Lung_L'"),
        (f"{PLAIN}EYE L,Dmax < 1 Gy", "row 6: .* could be 'Eye L' or 'eye_l'"),
        (f"Lung_L,about 20 Gy\n{BODY}", "row 1: .* cannot be read"),
        (f"{PLAIN}\nLung_L,V20 < 30%", "row 7: .* ambiguous"),
        (f"{PLAIN}Lung_L,Dmax < 4.500 cGy", "row 6: .* thousands"),
        ("Lung_L;Dmean < 12 Gy\nLung_L;V5Gy < 1,500 cc", "row 2: .* thousands"),
        ("Structure,Goal\n,Dmax < 1 Gy", "row 2: There is no structure"),
        ("ROI,Metric,Value,Unit\nLung_L,Dmax,45,Gy", "row 2: .* no comparison"),
        ("ROI,Goal\nLung_L,Dmax ? 45 Gy", "may lose its ≥ and ≤"),
        ("ROI,Goal,Unit\nLung_L,Dmax < 45 Gy,cGy", "row 2: .* both Gy and cGy"),
        ("ROI,Goal (Gy or %)\nLung_L,Dmax < 45", "row 2: .* Give the bound in"),
        ("ROI,Metric,Limit,Tolerance\nLung_L,Dmax,<45 Gy,<50 Gy", "row 2: Both .* could be the bound"),
        ("ROI,Metric,Optimal,Mandatory\nLung_L,Dmax,<45 Gy,<5O Gy", "row 2: .* cannot be read"),
        ("ROI,Metric,Optimal,Mandatory\nLung_L,Dmax,45 Gy,50 Gy", "row 2: .* no comparison"),
        ("ROI,Metric,Optimal,Mandatory\nLung_L,Dmax,,", "row 2: .* no comparison"),
        ("ROI,Metric,Optimal,Mandatory,Optimal,Mandatory\nLung_L,Dmax,<4 Gy,<5 Gy,<6 Gy,<7 Gy", "row 2: Both"),
        ("ROI,Metric,Limit,Unit\nLung_L,Dmax,<45,Gy EQD2", "row 2: .* α/β"),
        ("ROI,Metric,Limit (Gy per fraction)\nLung_L,Dmax,<2 Gy", "row 2: "),
        ("ROI,Metric,Limit (Gy)\nLung_L,Dmax,<45,5", "row 2: '<45,5' could be one number"),
        ("ROI,Goal,ROI,Goal\n", "row 1: both"),
        ("ROI,Dmax (Gy),Dmean (Gy)\nLung_L,45,20", "row 1: "),
        (PLAIN.replace("30%", '30%,"hard'), "row 4: a cell does not end"),
        ("Lung_L;D0.1cc < 12 Gy\nLung_L;V5Gy < 1.500 cc", "row 2: 1.500 could be 1500 or 1.5"),
        ("Lung_L;Dmean < 12,5 Gy\nLung_L;Dmax < 20.5 Gy\nLung_L;V5Gy < 1.500 cc", "row 3: 1.500 could be"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old .xls"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_what_is_ambiguous_or_faulty_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_sheet_past_a_limit_is_refused(read):
    book = workbook(ROWS)
    book.active.merge_cells("A3:A4")
    for content, limit in [
        (BODY * 20_000, "1 MB"),
        (BODY * 1_251, "5,000 rows"),
        (rewritten(book, b"A3:A4", b"A3:XFD1048576"), "200,000 cells"),
        (rewritten(book, b"<sheetData>", b"<sheetData>" + b" " * 20_000_000), "20 MB"),
    ]:
        with pytest.raises(InputError, match=limit):
            read(content)


def test_a_job_adds_the_goals_of_the_sheet_beside_it(case, tmp_path):
    (tmp_path / "lung.csv").write_text(f"{PLAIN}Heart,Dmean < 20 Gy", encoding="utf-8")
    job = f"case = '{case.path}'\ngoals = 'lung.csv'\n[[objective]]\nstructure = 'PTV 70'\ndose = 70\nunder = 1\n"
    (tmp_path / "job.toml").write_text(job, encoding="utf-16", newline="\r\n")
    study = prepare(Job.load(tmp_path / "job.toml"))
    assert [(goal.structure, goal.requirement.bound) for goal in study.goals] == [(g[0], g[4]) for g in GOALS]
    assert "'Heart'" in study.warnings[-1]


def ranked(case, folder, text):
    (folder / "sheet.csv").write_text(text, encoding="utf-8")
    tables, notes = goals_for_case(folder / "sheet.csv", case)
    return [(parse_requirement(table.require), table) for table in tables], notes


@pytest.mark.parametrize(
    "text",
    [
        "Structure,Metric,Optimal,Mandatory\nLung_L,Dmax,<45 Gy,<50 Gy\n,Dmean,-,< 20 Gy\n",
        "ROI;Metric;Op;Mandatory (Gy);Optimal (Gy)\nLung_L;Dmax;<;50;45,0\nLung_L;Dmean;<;20;\n",
        "OAR,Optimal constraint,Mandatory constraint\nLung_L,Dmax < 45 Gy,Dmax < 50 Gy\nLung_L,,Dmean < 20 Gy\n",
        "OAR,Metric,Per Protocol,Variation Acceptable\nLung_L,Dmax,<45 Gy,50 Gy\nLung_L,Dmean,n/a,<20 Gy\n",
        "Structure,Goal,Optimal\nLung_L,Dmax < 50 Gy,45 Gy\nLung_L,Dmean < 20 Gy,\n",
        "Structure,Metric,Limit (Gy),\n,,Optimal,Mandatory\nLung_L,Dmax,<45,<50\nLung_L,Dmean,,<20\n",
        "Structure,Goal,Mandatory?\nLung_L,Dmax < 45 Gy,no\nLung_L,Dmax < 50 Gy,Yes\nLung_L,Dmean < 20 Gy,x\n",
        "ROI,Goal,Priority\nLung_L,Dmax < 45 Gy,Optimal\nLung_L,Dmax < 50 Gy,mandatory\nLung_L,Dmean < 20 Gy,Hard\n",
        "Priority,ROI,Goal\nP2,Lung_L,Dmax < 45 Gy\n1.0,Lung_L,Dmax < 50 Gy\n1st,Lung_L,Dmean < 20 Gy\n",
        "Rank,ROI,Goal\n1,Lung_L,Dmax < 45 Gy\n0,Lung_L,Dmax < 50 Gy\n0,Lung_L,Dmean < 20 Gy\n",
    ],
)
def test_mandatory_goals_come_before_optimal_ones(case, tmp_path, text):
    goals, notes = ranked(case, tmp_path, text)
    found = sorted((asked.bound, asked.unit, asked.comparison, asked.metric, t.priority) for asked, t in goals)
    assert (found, notes) == ([(20, "Gy", "<", "mean", 1), (45, "Gy", "<", "D", 2), (50, "Gy", "<", "D", 1)], [])


def test_priorities_order_the_goals_of_each_tier(case, tmp_path):
    text = (
        "ROI;Metric;Optimal;Mandatory;Priority;Weight\nLung_L;Dmean;<10 Gy;<20 Gy;5;0,5\nPTV 70;D95%;>68 Gy;>66 Gy;1;\n"
    )
    goals = {asked.bound: (table.priority, table.weight) for asked, table in ranked(case, tmp_path, text)[0]}
    assert goals == {66: (1, None), 20: (2, 0.5), 68: (3, None), 10: (4, 0.5)}


@pytest.mark.parametrize(
    ("columns", "cells", "words"),
    [
        ("Goal,Priority", "Dmax < 45 Gy,see text", "priority 'see text' is not read"),
        ("Goal,Priority", "Dmax < 45 Gy,150", "an optimiser's"),
        ("Goal,Weight", "Dmax < 45 Gy,-1", "weight '-1' is not read"),
        ("Metric,Optimal,Mandatory", "Dmax,ALARA,< 45 Gy", "'ALARA' is no bound"),
    ],
)
def test_a_rank_that_cannot_be_read_costs_no_goal(case, tmp_path, columns, cells, words):
    ((asked, table),), (note,) = ranked(case, tmp_path, f"ROI,{columns}\nLung_L,{cells}\n")
    assert (asked.bound, table.priority, table.weight) == (45, None, None) and words in note


@pytest.mark.parametrize(
    "text",
    [
        "PTV 70,CI < 1.2,1\nPTV 70,Paddick CI > 0.8,2\nLung_L,D2cc < 75 Gy EQD2(3),3\n",
        "ROI,Metric,Limit (Gy)\nPTV 70,Conformity index,<1.2\n,CI (Paddick),>0.8\nLung_L,EQD2 (α/β = 3) D2cc,<75\n",
        "ROI;Metric;Op;Value;Unit\nPTV 70;CI;<;1,2;-\nPTV 70;PCI;>;0,8;\nLung_L;D2cc;<;75;Gy EQD2_3\n",
    ],
)
def test_indices_and_eqd2_in_a_sheet(case, tmp_path, text):
    goals, notes = ranked(case, tmp_path, text)
    found = [(asked.metric, asked.bound, asked.unit, asked.alpha_beta) for asked, _ in goals]
    assert (found, notes) == ([("CI", 1.2, "", None), ("Paddick CI", 0.8, "", None), ("D", 75, "Gy", 3)], [])
