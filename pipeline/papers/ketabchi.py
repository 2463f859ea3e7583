"""The least change of a prostate plan's limits. The paper's size is quick."""

from collections.abc import Iterator

from bixel.pipeline.job.method import demos
from bixel.pipeline.papers.exhibit import Exhibit, Lab, Table

TITLE = "The least change of limits that conflict"
SOURCE = "Ketabchi, Moosaei and Xiao, Minimal Changes in the Right Hand Side Data (2013)"
HEADINGS = ("form", "apertures", "voxels", "relaxed", "by up to, Gy")
TABLE_1 = [("PTV", 78, 90), ("CTV", 81, 90), ("rectum", 0, 80), ("bladder", 0, 80)]


def exhibits(lab: Lab) -> Iterator[Exhibit]:
    job, rows = demos()["repair"][1], []
    job |= {"beams": job.get("beams", {}) | {"full_kernels": False}}
    for form in ("penalty", "barrier"):
        result = lab.run(job | {"repair": job["repair"] | {"form": form}})
        facts, structures = result.summary["repair"], result.case.structures
        voxels = len({voxel for limit in job["limit"] for voxel in structures[limit["structure"]].tolist()})
        rows.append((form, job["repair"]["apertures"], f"{voxels:,}", facts["voxels"], f"{facts['largest']:.3f}"))
    lines = [
        (own["structure"], own["kind"], f"{own['dose']:g}", own["broken"], f"{own['violation']:.3f}")
        for own in facts["limits"]
    ]
    yield Exhibit(
        "Table 1: the limits",
        Table(("structure", "least, Gy", "most, Gy"), TABLE_1),
        [Table(("structure", "limit", "Gy", "voxels relaxed", "by up to, Gy"), lines)],
    )
    yield Exhibit("The least change", Table(HEADINGS, [("", 54, "4,276", 69, 0.495)]), [Table(HEADINGS, rows)])
