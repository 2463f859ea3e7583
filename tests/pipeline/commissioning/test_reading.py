"""The same measurements, laid out and saved in the ways that people use."""

import csv
import io
import warnings

import depth_doses as published
import numpy as np
import pytest
from openpyxl import Workbook

from bixel.datasets.errors import InputError, InputWarning
from bixel.pipeline.commissioning.labels import label_of
from bixel.pipeline.commissioning.reading import files_in, read_measurements

pytestmark = pytest.mark.filterwarnings("error::bixel.datasets.errors.InputWarning")

DEPTHS = published.DEPTHS_MM
PDD = {side: published.PERCENT_DEPTH_DOSE[side] for side in (30, 100)}
FACTORS = {30: 0.88, 100: 1.0, 200: 1.067}
PLACES = np.arange(-80, 81, 2.5)
PROFILE = {depth: (100 / (1 + np.exp((abs(PLACES) - 50 - depth / 20) / 2))).round(2) for depth in (50, 100)}
DEEP = [["SSD 100 cm"], ["Depth (mm)", "30 x 30 mm", "100 x 100 mm"], *zip(DEPTHS, *PDD.values(), strict=True)]


def rows_of(*columns):
    return [list(row) for row in zip(*columns, strict=True)]


def cm(values):
    return [value / 10 for value in values]


def write_csv(path, rows, delimiter=",", mark=".", encoding="utf-8"):
    text = io.StringIO()
    cells = ([cell if isinstance(cell, str) else f"{cell:g}".replace(".", mark) for cell in row] for row in rows)
    csv.writer(text, delimiter=delimiter).writerows(cells)
    path.write_bytes(text.getvalue().encode(encoding))
    return path


def write_book(path, sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None, *row])
    book.save(path.with_suffix(".xlsx"))
    return path.with_suffix(".xlsx")


SAVERS = {
    "csv": write_csv,
    "european": lambda path, rows: write_csv(path, rows, ";", ",", "utf-8-sig"),
    "unicode text": lambda path, rows: write_csv(path, rows, "\t", ".", "utf-16"),
    "xlsx": lambda path, rows: write_book(path, {"Sheet1": rows}),
}


def read(*paths, ssd=None, depth=None):
    return read_measurements(files_in(paths), 1000.0, ssd, depth)


def check_depth_doses(scans):
    found = {scan.field_mm: scan for scan in scans if scan.is_depth_dose}
    assert sorted(found) == [(30, 30), (100, 100)]
    for side, percent in PDD.items():
        assert found[side, side].ssd_mm == 1000
        assert (found[side, side].places_mm, found[side, side].doses) == (pytest.approx(DEPTHS), pytest.approx(percent))


def check_profiles(scans, kind="crossline"):
    found = [scan for scan in scans if not scan.is_depth_dose]
    assert [(s.kind, s.field_mm, s.ssd_mm, s.depth_mm) for s in found] == [(kind, (100, 100), 1000, d) for d in PROFILE]
    for scan, doses in zip(found, PROFILE.values(), strict=True):
        assert (scan.places_mm, scan.doses) == (pytest.approx(PLACES, abs=0.01), pytest.approx(doses))


LONG = [[side, 1000, depth, dose] for side in PDD for depth, dose in zip(DEPTHS, PDD[side], strict=True)]
DEPTH_LAYOUTS = {
    "wide": DEEP,
    "clinic": [
        ["Linac 2; 6X depth doses"],
        ["SSD", 100, "cm"],
        ["Wedge", "none"],
        [],
        ["", "Field Size (cm²)"],
        ["Depth (cm)", "3x3", "10x10"],
        *rows_of(cm(DEPTHS), *PDD.values()),
        [],
        ["Checked by AB"],
    ],
    "bare sizes": [["100 cm SSD"], ["Depth", 3, 10], *rows_of(cm(DEPTHS), *PDD.values())],
    "units below": [["SSD=1000"], ["Depth", "FS 3 cm", "FS 10 cm"], ["mm", "%", "%"], *DEEP[2:]],
    "eclipse": [
        ["SSD [mm]: 1000"],
        ["data: OPD"],
        ["column legend: Field Size [mm]"],
        ["row legend: Depth [mm]"],
        ["data legend: Dose [%]"],
        ["", 30, 100],
        *DEEP[2:],
        [350, "", ""],
    ],
    "long": [["field_mm", "ssd_mm", "depth_mm", "dose", "rel_unc"], *([*row, 0.01] for row in LONG)],
    "long, blanks repeat": [
        ["Field size", "SSD (cm)", "Depth [mm]", "PDD"],
        *(
            [f"{s // 10} x {s // 10} cm", 100, d, dose] if d == DEPTHS[0] else ["", "", d, dose]
            for s, _, d, dose in LONG
        ),
    ],
    "side by side": [
        ["SSD 100 cm"],
        ["3x3 cm", "", "", "10x10 cm"],
        ["Depth (mm)", "Dose", "", "Depth (cm)", "Dose"],
        *rows_of(DEPTHS, PDD[30], [""] * len(DEPTHS), cm(DEPTHS), PDD[100]),
    ],
    "stacked": [
        ["Field 30 mm, SSD 1000 mm"],
        ["z (mm)", "Reading"],
        *rows_of(DEPTHS, PDD[30]),
        ["Field 100 mm"],
        *rows_of(DEPTHS, PDD[100])[::-1],
    ],
}


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize("layout", DEPTH_LAYOUTS)
def test_depth_doses(tmp_path, layout, save):
    check_depth_doses(read(SAVERS[save](tmp_path / "a.csv", DEPTH_LAYOUTS[layout]))[0])


PROFILE_LAYOUTS = {
    "by depth": [["Field 10x10 cm"], ["", "Depth (cm)"], ["Off axis (mm)", 5, 10], *rows_of(PLACES, *PROFILE.values())],
    "whole headings": [["x", "10x10 cm, d = 5 cm", "10x10 cm 10 cm"], *rows_of(cm(PLACES), *PROFILE.values())],
    "two rows": [
        ["Field size (mm)", 100, 100],
        ["Depth (mm)", 50, 100],
        ["Position (mm)"],
        *rows_of(PLACES, *PROFILE.values()),
    ],
    "eclipse": [
        ["column legend: Field Size [mm]"],
        ["row legend: Offaxis distance [mm]"],
        *(
            row
            for d in PROFILE
            for row in [[f"Curves at depth [mm]: {d}"], ["", 100, 200], *rows_of(PLACES, PROFILE[d])]
        ),
    ],
    "long": [
        ["field_mm", "depth_mm", "x_mm", "dose"],
        *([100, d, x, PROFILE[d][at]] for at, x in enumerate(PLACES) for d in PROFILE),
    ],
}


@pytest.mark.parametrize("save", ["csv", "european", "xlsx"])
@pytest.mark.parametrize("layout", PROFILE_LAYOUTS)
def test_profiles(tmp_path, layout, save):
    files = write_csv(tmp_path / "a.csv", DEEP), SAVERS[save](tmp_path / "b.csv", PROFILE_LAYOUTS[layout])
    check_profiles(read(*files, ssd=1000)[0])


SQUARE = [[3, 0.88, 0.92, 0.93], [10, 0.925, 1, 1.025], [20, 0.94, 1.03, 1.067]]
FACTOR_LAYOUTS = {
    "list": [["Depth 5 cm"], ["Field (mm)", "Output factor"], *FACTORS.items()],
    "sides": [["X (cm)", "Y (cm)", "Depth (cm)", "Scp"], *([s / 10, s / 10, 5, f] for s, f in FACTORS.items())],
    "across": [["At 50 mm"], ["Field size (cm)", "3x3", "10x10", "20x20"], ["OF", *FACTORS.values()]],
    "square": [["Output factors at 5cm"], ["Y \\ X", 3, 10, 20], *SQUARE],
    "eclipse": [["%TYPE OutputFactorTable"], ["%DetectorDepth 50"], ["# Data"], [3, 10, 20, ""], *SQUARE],
}


@pytest.mark.parametrize("save", ["csv", "european", "xlsx"])
@pytest.mark.parametrize("layout", FACTOR_LAYOUTS)
def test_output_factors(tmp_path, layout, save):
    (found,) = read(write_csv(tmp_path / "a.csv", DEEP), SAVERS[save](tmp_path / "b.csv", FACTOR_LAYOUTS[layout]))[1]
    factors = dict(zip(found.fields_mm, found.doses, strict=True))
    assert (found.depth_mm, {x: factor for (x, y), factor in factors.items() if x == y}) == (50, FACTORS)
    assert factors.get((200, 30), 0.93) == 0.93


def test_one_table_may_hold_everything(tmp_path):
    rows = [["Type", "Field (mm)", "SSD", "Depth (mm)", "Position (mm)", "Dose"]]
    rows += [["PDD", side, ssd, depth, 0, dose] for side, ssd, depth, dose in LONG]
    rows += [["inline", 100, 1000, d, x, dose] for d in PROFILE for x, dose in zip(PLACES, PROFILE[d], strict=True)]
    rows += [["output", side, 950, 50, "", factor] for side, factor in FACTORS.items()]
    rows[1][0] = "pdd"
    scans, (outputs,) = read(write_csv(tmp_path / "all.csv", rows))
    check_depth_doses(scans)
    check_profiles(scans, "inline")
    assert (outputs.depth_mm, list(outputs.doses)) == (50, list(FACTORS.values()))


def test_a_workbook_s_titles_count_and_what_is_left_out_is_named(tmp_path):
    sheets = {"Read me": [["Measured in May"]], "PDD": DEEP, "TMR": DEEP, "30 deg wedge": DEEP}
    sheets |= {
        f"Profiles at {d // 10}cm": [["Off Axis [cm]", "Field Size: 10x10 cm2"], *rows_of(cm(PLACES), PROFILE[d])]
        for d in PROFILE
    }
    with pytest.warns(InputWarning) as caught:
        scans = read(write_book(tmp_path / "a", sheets), ssd=1000)[0]
    check_depth_doses(scans)
    check_profiles(scans)
    assert [str(own.message).split("'")[1] for own in caught] == ["Read me", "30 deg wedge", "TMR"]


def test_columns_set_apart_by_spaces_with_the_field_in_the_file_s_name(tmp_path):
    for side, percent in PDD.items():
        lines = [
            "# SSD = 100 cm",
            "depth (mm)   dose (%)",
            *(f" {d:5}  {p}" for d, p in zip(DEPTHS, percent, strict=True)),
        ]
        (tmp_path / f"pdd_6X_{side}x{side}mm.txt").write_text("\n".join(lines))
    check_depth_doses(read(tmp_path)[0])


def test_a_long_file_is_read(tmp_path):
    depths = np.linspace(10, 300, 6000)
    rows = [["Field 100 mm; SSD 1000"], ["depth", "dose"], *rows_of(depths, np.interp(depths, DEPTHS, PDD[100]))]
    assert len(read(write_csv(tmp_path / "a.csv", rows))[0][0].doses) == 6000


def w2cad(keys, points):
    lines = ["$STOM", "# Comment: <none>", "%VERSION 02", "%BMTY PHO", "%SSD  1000", *keys, f"%PNTS {len(points):03}"]
    return "\n".join([*lines, *("<" + " ".join(f"{n:+07.2f}" for n in point) + ">" for point in points), "$ENOM ", ""])


def w2cad_file(way=(1, 0)):
    text = "$NUMS 004\n"
    for side, percent in PDD.items():
        points = [(0, 0, depth, dose) for depth, dose in zip(DEPTHS, percent, strict=True)]
        text += w2cad([f"%FLSZ {side:03}*{side:03}", "%TYPE OPD", "%AXIS Z"], points)
    for depth, doses in PROFILE.items():
        points = [(way[0] * x, way[1] * x, depth, dose) for x, dose in zip(PLACES, doses, strict=True)]
        text += w2cad(["%FLSZ 100 * 100  # mm", "%TYPE OPP", f"%DPTH {depth:03}"], points)
    return text + "$ENOF\n"


@pytest.mark.parametrize(
    ("change", "way", "kind"),
    [(str, (1, 0), "crossline"), (lambda text: text.replace(".", ",").replace("\n", "\r\n"), (0, -1), "inline")],
)
def test_w2cad(tmp_path, change, way, kind):
    (tmp_path / "6 MV.ASC").write_bytes(change(w2cad_file(way)).encode())
    scans = read(tmp_path)[0]
    check_depth_doses(scans)
    check_profiles(scans, kind)


def test_w2cad_diagonals_wedges_and_eclipse_s_own_form(tmp_path):
    diagonal = [(x, -x, 50, dose) for x, dose in zip(PLACES, PROFILE[50], strict=True)]
    text = w2cad(["%FLSZ 100*100", "%TYPE DPR", "%AXIS D"], diagonal) + w2cad(["%FLSZ 100*100", "%TYPE WDP"], diagonal)
    text += w2cad(["%axis legend: Depth", "%field size: 30"], rows_of(DEPTHS, PDD[30]))
    (path := tmp_path / "a.data").write_text(text)
    with pytest.warns(InputWarning, match="1 of 3 scans are left out"):
        deep, across = read(path)[0]
    assert (deep.field_mm, tuple(deep.doses), across.kind) == ((30, 30), PDD[30], "diagonal")
    assert across.places_mm == pytest.approx(2**0.5 * PLACES, abs=0.05)


def mcc_scan(kind, side, places, doses, **keys):
    keys = {"MODALITY": "X", "ENERGY": 6, "SSD": 1000, "FIELD_INPLANE": side, "FIELD_CROSSPLANE": side} | keys
    keys |= {"FILTER": "FF", "REF_FIELD_INPLANE": 250, "REF_FIELD_CROSSPLANE": 250, "SCAN_CURVETYPE": kind}
    points = (f"\t{at:.2f}\t\t{dose:.4E}\t\t12.7E+00" for at, dose in zip(places, doses, strict=True))
    return "\n\t\t".join(["", *(f"{key}={value}" for key, value in keys.items()), "BEGIN_DATA", *points, "END_DATA"])


def mcc_file(*more, kind="CROSSPLANE_PROFILE"):
    scans = [mcc_scan("PDD", side, DEPTHS, PDD[side]) for side in PDD]
    scans += [mcc_scan(kind, 100, PLACES, PROFILE[depth], SCAN_DEPTH=depth) for depth in PROFILE]
    body = "".join(f"\tBEGIN_SCAN  {n}{scan}\n\tEND_SCAN  {n}\n" for n, scan in enumerate([*scans, *more], 1))
    return f"BEGIN_SCAN_DATA\n\tFORMAT=CC-Export V1.9\n{body}END_SCAN_DATA\n"


def rfa300_scan(kind, sides, points, beam="PHO", wedge=0):
    keys = ["%VNR 1.0", f"%SCN \t{kind} ", f"%FSZ \t{sides}", f"%BMT \t{beam}\t  6.0", "%SSD \t1000", f"%WEG \t{wedge}"]
    rows = ("= " + "".join(f"\t{number:7.2f}" for number in point) for point in points)
    return "\n".join(["# Measurement", *keys, f"%PTS \t{len(points)}", "! a remark", *rows, ":EOM  # End", ""])


def rfa300_file(*more):
    scans = [rfa300_scan("DPT", f"{s}\t{s}", [(0, 0, *row) for row in rows_of(DEPTHS, PDD[s])][::-1]) for s in PDD]
    for depth, doses in PROFILE.items():
        scans.append(rfa300_scan("PRO", "100\t100", [(x, 0, depth, dose) for x, dose in rows_of(PLACES, doses)]))
    return f":MSR \t{4 + len(more)}\t # No.\n:SYS BDS 0\n{''.join([*scans, *more])}:EOF # End of File\n"


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        ("a.mcc", mcc_file(), "crossline"),
        ("a.MCC", mcc_file(kind="INPLANE_PROFILE"), "inline"),
        ("a.asc", rfa300_file(), "crossline"),
    ],
    ids=range(3),
)
def test_the_files_of_ptw_and_iba_tanks(tmp_path, name, text, kind, mark):
    (tmp_path / name).write_text(text.replace(".", mark), newline="\r\n")
    scans = read(tmp_path)[0]
    check_depth_doses(scans)
    check_profiles(scans, kind)


def test_a_tank_s_scans_of_other_than_open_photon_fields_are_left_out(tmp_path):
    others = [{"MODALITY": "EL"}, {"WEDGE_ANGLE": 30}, {"SCAN_OFFAXIS_INPLANE": 20}, {"MEAS_MEDIUM": "AIR"}]
    (tmp_path / "a.mcc").write_text(mcc_file(*(mcc_scan("PDD", 60, DEPTHS, PDD[30], **keys) for keys in others)))
    points = [(0, 0, *row) for row in rows_of(DEPTHS, PDD[30])]
    (tmp_path / "b.asc").write_text(
        rfa300_file(rfa300_scan("DPT", "60 60", points, "ELE"), rfa300_scan("DPT", "60 60", points, wedge=45))
    )
    for name, count in (("a.mcc", "4 of 8"), ("b.asc", "2 of 6")):
        with pytest.warns(InputWarning, match=f"{count} scans are left out"):
            check_depth_doses(read(tmp_path / name)[0])


@pytest.mark.parametrize("way", [(1, 0), (0, 1)])
def test_an_oblong_field_s_profile_runs_along_the_side_of_its_width(tmp_path, way):
    points = [(way[0] * x, way[1] * x, 50, dose) for x, dose in rows_of(PLACES, PROFILE[50])]
    (tmp_path / "a.asc").write_text(rfa300_file(rfa300_scan("PRO", "40 100", points)))
    oblong = mcc_scan("INPLANE_PROFILE", 100, PLACES, PROFILE[50], SCAN_DEPTH=50, FIELD_CROSSPLANE=40)
    (tmp_path / "b.mcc").write_text(mcc_file(oblong))
    assert [scan.kind for scan in read(tmp_path)[0] if scan.field_mm == (40, 100)] == ["inline"] * 2


def at_isocentre(side, depths):
    """A beam in closed form: the dose at a point with this much water above it, in a field of `side` mm there."""
    depths = np.asarray(depths, dtype=float)
    return (1 - 0.6 * np.exp(-depths / 3.5)) * np.exp(-0.004 * depths) * (side / 100) ** (0.015 + 0.0007 * depths)


SIDES, RATIO_DEPTHS = (40, 70, 100, 200), np.arange(0, 301, 5)
TPR = rows_of(RATIO_DEPTHS, *(at_isocentre(side, RATIO_DEPTHS) / at_isocentre(side, 100) for side in SIDES))
TMR = [
    [depth / 10, *row] for depth, row in zip(RATIO_DEPTHS, np.array(TPR)[:, 1:] / np.max(TPR, axis=0)[1:], strict=True)
]
RATIO_LAYOUTS = {
    "tpr.dat": [[0, *SIDES], *TPR],
    "a.csv": [
        ["Tissue-maximum ratios, from PDDs"],
        ["Depth (cm)", "0x0", "4x4", "7x7", "10x10", "20x20"],
        *([d, own[0], *own] for d, *own in TMR),
    ],
    "b.csv": [["TMR", *SIDES], *TMR],
    "c.csv": [
        ["Field (mm)", "Depth (mm)", "TPR"],
        *([side, row[0], row[at]] for at, side in enumerate(SIDES, 1) for row in TPR),
    ],
    "TPR 100x100 mm.csv": [["Depth (mm)", "Ratio"], *([row[0], row[3]] for row in TPR)],
}


@pytest.mark.parametrize(("name", "delimiter"), [*((name, ",") for name in RATIO_LAYOUTS), ("tpr.dat", " ")])
def test_tissue_ratios_give_the_depth_doses_of_their_beam(tmp_path, name, delimiter):
    scans = read(write_csv(tmp_path / name, RATIO_LAYOUTS[name], delimiter))[0]
    assert [scan.field_mm[0] for scan in scans] == ([100] if "100" in name else list(SIDES))
    for scan in scans:
        distances = scan.ssd_mm + RATIO_DEPTHS
        right = at_isocentre(scan.field_mm[0] * distances / 1000, RATIO_DEPTHS) / distances**2
        assert scan.doses / scan.doses[20] == pytest.approx(right / right[20], rel=0.003)


def test_ratios_that_are_not_called_so_are_noted(tmp_path):
    with pytest.warns(InputWarning, match="looks like ratios"):
        read(write_csv(tmp_path / "a.csv", [["Depth (mm)", *SIDES], *TPR]), ssd=1000)


@pytest.mark.parametrize(
    ("text", "facts"),
    [
        ("6X 10x10, SSD 90, d=10cm", {"field": (10, 10, ""), "ssd_mm": 900, "depth": (10, "cm")}),
        ("100cm SSD 5cm depth", {"ssd_mm": 1000, "depth": (5, "cm")}),
        ("SSD 1,000 mm; 50 mm × 200 mm", {"ssd_mm": 1000, "field": (50, 200, "mm")}),
        ("PDD, TPR 20/10 = 0.67", {"kind": "depth dose"}),
        ("PDDs from TMR", {"kind": "depth dose"}),
        ("Measured at 6 MV, normalised at 10 cm", {}),
        ("X06 0 95 100 10 10 Gy/MU", {"kind": "output factors", "ssd_mm": 950}),
        ("Dose of a 20 mm field 1,5 cm deep", {"field": (20, 20, "mm"), "depth": (1.5, "cm")}),
    ],
)
def test_notes(text, facts):
    assert label_of(text).facts == facts


def test_what_is_assumed_is_said(tmp_path):
    rows = [["Depth (mm)", "10x10"], *rows_of(DEPTHS, PDD[100])]
    factors = [["SSD 90 cm"], ["Field (mm)", "Output"], *FACTORS.items()]
    with pytest.warns(InputWarning) as caught:
        (scan,), (outputs,) = read(write_csv(tmp_path / "a.csv", rows), write_csv(tmp_path / "b.csv", factors))
    assert (scan.field_mm, scan.ssd_mm, outputs.depth_mm) == ((100, 100), 1000, 100)
    for words, own in zip(("taken as cm", "no SSD", "100 mm deep"), caught, strict=True):
        assert words in str(own.message)


def test_dmax_is_taken_from_the_depth_dose(tmp_path):
    factors = [["Output factors at dmax"], ["Field (mm)", "Output"], *FACTORS.items()]
    assert read(write_csv(tmp_path / "a.csv", DEEP), write_csv(tmp_path / "b.csv", factors))[1][0].depth_mm == 15


def profile(note, doses=PROFILE[100], places=PLACES):
    return [[note], ["x (mm)", "dose"], *rows_of(places, doses)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ([["depth_mm", "dose"], *rows_of(DEPTHS, PDD[30])], "no field size"),
        ([*DEEP[:4], [20, "9B.4", 98.7], *DEEP[5:]], "row 5: '9B.4' is not a number"),
        ([*DEEP[:2], [10, "#DIV/0!", 98.8], *DEEP[3:]], "row 3: '#DIV/0!' is not a number"),
        ([*DEEP[:4], ["2O", 98.4, 98.7], *DEEP[5:]], "row 5: '2O' is not a number"),
        ([DEEP[1], *rows_of(cm(DEPTHS), *PDD.values())], "ends 30 mm deep"),
        ([DEEP[1], *rows_of(DEPTHS, *map(published.PERCENT_DEPTH_DOSE_15MV.get, PDD))], "one energy at a time"),
        (profile("Field 100 mm"), "has no depth"),
        (profile("Field 200 mm, depth 100 mm"), "110 mm wide, where 220"),
        (profile("Field 100 mm, depth 100 mm", places=PLACES + 10), "10 mm off the axis"),
        (profile("Field 100 mm, depth 100 mm", PROFILE[100] * np.exp(PLACES / 200)), "wedge"),
        ([["Field (mm)", "Output"], *FACTORS.items()], "--factor-depth-mm"),
        (w2cad_file()[:-40], "scan 4 has no .ENOM"),
        (w2cad_file().replace("%FLSZ 030*030", ""), "scan 1 has no field size"),
        (w2cad_file().replace("+098.30", "+O98.30"), "not a number"),
        (mcc_file()[:-90], "scan 4 needs .* END_DATA"),
        (mcc_file().partition("BEGIN_SCAN  4")[0], "no END_SCAN_DATA"),
        (mcc_file().replace("\tFIELD_INPLANE=30", ""), "scan 1 has no FIELD_INPLANE"),
        (mcc_file().replace("ENERGY=6", "ENERGY=10", 1), "scan 1 is of 10 MV, and .* of 6 MV"),
        (mcc_file().replace("FILTER=FF", "FILTER=FFF", 1), "scan 1 is of an unflattened beam"),
        (rfa300_file()[:-60], "scan 4 has no :EOM"),
        (rfa300_file().replace("6.0\n%SSD", "18.0\n%SSD", 1), "one beam at a time"),
    ],
    ids=range(21),
)
def test_faults_are_named(tmp_path, content, message):
    path = tmp_path / "b.csv"
    path.write_text(content) if isinstance(content, str) else write_csv(path, content)
    with pytest.raises(InputError, match=message):
        read(write_csv(tmp_path / "a.csv", DEEP), path, ssd=1000)


@pytest.mark.parametrize("content", ["", "hello\n", "1,2\n3,4\n", "a,b,c\n1,2,3\n4,5,6\n"])
def test_a_file_without_beam_data_is_refused(tmp_path, content):
    (path := tmp_path / "a.csv").write_text(content)
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="no depth dose"):
        read(path)


def test_a_semicolon_in_a_title_is_not_the_delimiter(tmp_path):
    text = "Output factors; depth 50 mm\nField (mm),Output factor\n30,0.880\n100,1.000\n50 x 200,0.985\n"
    (tmp_path / "b.csv").write_text(text)
    (found,) = read(write_csv(tmp_path / "a.csv", DEEP), tmp_path / "b.csv")[1]
    assert (found.fields_mm, list(found.doses)) == (((30, 30), (100, 100), (50, 200)), [0.88, 1, 0.985])
