"""The `bixel cache` command."""

import time
from typing import TYPE_CHECKING, Annotated

import typer

from bixel.datasets.errors import InputError

if TYPE_CHECKING:
    from bixel.pipeline.runs.cache import Entry


def cache(
    action: Annotated[str, typer.Argument(help="list or prune.")] = "list",
    limit: Annotated[
        str | None, typer.Option(help="Prune the longest unused cases until the cache fits this size, such as 20GB.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print what prune would remove.")] = False,
) -> None:
    """List the imported cases and computed beams that Bixel keeps, or prune them. What a live run uses stays."""
    from bixel.datasets.store.sources import cache_folder
    from bixel.pipeline.runs.cache import bytes_of, list_cache, prune_cache

    if action not in ("list", "prune"):
        raise InputError(f"`bixel cache` can list or prune, but not {action!r}.")
    if action == "list":
        if limit is not None or dry_run:
            raise InputError("--limit and --dry-run belong to `bixel cache prune`.")
        _print(entries := list_cache())
        print(f"{cache_folder()} holds {_total(entries)}.")
        return
    _print(removed := prune_cache(limit, dry_run=dry_run))
    left = [entry for entry in list_cache() if entry.path not in {gone.path for gone in removed}]
    print(f"{'Would remove' if dry_run else 'Removed'} {_total(removed)}, leaving {_total(left)} in {cache_folder()}.")
    if limit is None:
        print("To remove cases too, give a size: --limit 20GB, or --limit 0 for all that are not in use.")
    elif sum(entry.size for entry in left) > bytes_of(limit):
        print("That is above the limit, because the rest is in use.")


def _total(entries: "list[Entry]") -> str:
    size = sum(entry.size for entry in entries)
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def _print(entries: "list[Entry]") -> None:
    from bixel.terminal import print_table

    rows = [
        [
            entry.path.name,
            entry.kind + ", in use" * entry.in_use,
            str(entry.beams) if entry.kind == "case" else "",
            _total([entry]),
            time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.used)),
        ]
        for entry in entries
    ]
    if rows:
        print_table(("Name", "Kind", "Beams", "Size", "Last used"), rows, right=[2, 3])
