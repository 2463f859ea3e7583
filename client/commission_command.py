"""The `bixel commission` command."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

_SHOWN = 8  # of the curves


def commission(
    measurements: Annotated[
        list[Path], typer.Argument(help="One beam's CSV, xlsx, W2CAD, mcc or RFA300 files, or their folder.")
    ],
    setup: Annotated[
        str,
        Option(help="Of the calibration: ssd (the surface is at the isocentre), sad (the point is), or an SSD in mm."),
    ],
    depth_mm: Annotated[str, Option(help="The calibration's depth, or max.")],
    cgy_per_mu: Annotated[float, Option(help="The calibration's dose.")] = 1.0,
    field_mm: Annotated[float, Option(help="The side of the calibration's field.")] = 100.0,
    output: Annotated[Path, Option(help="The machine file. The page is written beside it.")] = Path("machine.toml"),
    energy_mv: Annotated[float | None, Option(help="The nominal energy, for RT Plans.")] = None,
    unflattened: Annotated[
        bool | None, Option("--unflattened/--flattened", help="Default: as the profiles show.")
    ] = None,
    sad_mm: Annotated[float, Option(help="From the source to the isocentre.")] = 1000.0,
    scan_ssd_mm: Annotated[float | None, Option(help="For scans that give no SSD. Default: the SAD.")] = None,
    factor_depth_mm: Annotated[float | None, Option(help="For output factors that give no depth.")] = None,
    absolute: Annotated[bool, Option("--absolute", help="The depth doses are all for the same MU.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace what is there.")] = False,
) -> None:
    """Fit a machine file to measured depth doses, profiles and output factors."""
    from bixel.pipeline.commissioning.commission import commission
    from bixel.pipeline.commissioning.comparison import DISTANCE_MM, PERCENT
    from bixel.terminal import print_table

    done = commission(
        measurements,
        output,
        setup=setup,
        depth_mm=depth_mm,
        cgy_per_mu=cgy_per_mu,
        field_mm=field_mm,
        energy_mv=energy_mv,
        unflattened=unflattened,
        sad_mm=sad_mm,
        scan_ssd_mm=scan_ssd_mm,
        factor_depth_mm=factor_depth_mm,
        absolute=absolute,
        overwrite=overwrite,
    )
    rows = [
        [own.curve, f"{own.worst_percent:+.1f}%", own.where, f"{own.passed_percent:.1f}%"] for own in done.agreement
    ]
    print_table(("Curve", "Worst error", "Where", f"Within {PERCENT:g}% or {DISTANCE_MM:g} mm"), rows[:_SHOWN], [1, 3])
    if rows[_SHOWN:]:
        print(f"The page has {len(rows) - _SHOWN} more, with smaller errors.")
    print(f"The beam is {'unflattened' if done.unflattened else 'flattened'}, and gives {done.calibration}.")
    print(f"Machine: {done.machine}\nReport: {done.report}")
