"""Listing and pruning the cache, and what killed writers leave in a store."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from holding import Hold
from plans import contents, tiny_case, tiny_job

import bixel
from bixel.cache_command import cache
from bixel.datasets.store import sources
from bixel.datasets.store.arrays import read_array, staged, write_group
from bixel.datasets.store.sources import open_case
from bixel.pipeline.runs.cache import list_cache, prune_cache


@pytest.fixture
def cases(tmp_path, monkeypatch):
    monkeypatch.setenv("BIXEL_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "cache" / "cases"


def cached(cases, number):
    path = tiny_case(cases / f"case-{number:016x}.zarr", seed=4).path
    os.utime(path, (number, number))
    return path


def test_the_longest_unused_go_first_and_only_bixels_own(cases, tmp_path, capsys):
    stores = [cached(cases, number) for number in (1, 2, 3)]
    (cases / f"link-{0:016x}.zarr").symlink_to(tiny_case(tmp_path / "mine.zarr").path)
    (cases / f"other-{0:016x}.zarr").mkdir()
    shutil.copytree(stores[0], cases / "mine.zarr")
    (part := cases / f".case.{0:012x}.part").mkdir()
    os.utime(part, (4, 4))
    size, before = sum(map(len, contents(stores[0]).values())), set(cases.iterdir())
    assert [(e.path, e.size, e.beams) for e in list_cache()] == [*((s, size, 3) for s in stores), (part, 0, 0)]
    cache("prune", "0", dry_run=True)
    assert stores[2].name in capsys.readouterr().out and set(cases.iterdir()) == before
    assert [entry.path for entry in prune_cache()] == [part]
    assert [entry.path for entry in prune_cache(2 * size)] == stores[:1]
    cache("prune", "0")
    assert set(cases.iterdir()) == before - {*stores, part} and bixel.Case(tmp_path / "mine.zarr").beams


@pytest.mark.parametrize("limit", ["", "GB", "-1", "lots", "5 parsecs"])
def test_a_limit_is_a_size(cases, limit):
    with pytest.raises(bixel.InputError, match="not a size"):
        prune_cache(limit)


def test_opening_a_case_counts_as_use(cases):
    os.utime(path := open_case("phantom:cylinder", 10).path, (1, 1))
    other = cached(cases, 2)
    open_case("phantom:cylinder", 10)
    assert [entry.path for entry in list_cache()] == [other, path]


@pytest.mark.parametrize("keys", [{}, {"output": "runs/job"}])
def test_what_a_live_run_uses_stays(cases, tmp_path, monkeypatch, keys):
    store, hold = cached(cases, 1), Hold(tmp_path, monkeypatch)
    with bixel.Client() as client:
        handle = client.submit(tiny_job(store, **keys))
        hold.reached()
        assert not prune_cache(0) and list_cache()[0].in_use
        hold.release()
        handle.result()
    assert [entry.path for entry in prune_cache(0)] == [store] and not list(cases.parent.glob("*/*"))


def test_a_case_stays_from_the_moment_that_it_is_imported(cases, monkeypatch):
    write, pruned = sources.write_case, []

    def write_and_prune(*given, **keys):
        case = write(*given, **keys)
        pruned.append(prune_cache(0))
        return case

    monkeypatch.setattr(sources, "write_case", write_and_prune)
    job = {"cases": ["phantom:cylinder"], "grid_mm": 16, "beams": {"gantry": [0], "beamlet_mm": 30}, "output": "out"}
    assert bixel.run(job).table["status"].to_pylist() == ["done"] and pruned == [[]]
    assert len(prune_cache(0)) == 1


def test_a_killed_writers_scratch_goes_when_its_work_is_done_again(tmp_path):
    program = (
        "import os, sys, pathlib; from bixel.datasets.store.arrays import staged\n"
        "with staged(pathlib.Path(sys.argv[1], 'a')) as a, staged(pathlib.Path(sys.argv[1], 'b')) as b:\n"
        "    a.mkdir(); b.mkdir(); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", program, tmp_path], check=False).returncode == 9
    assert len(list(tmp_path.glob(".*.part"))) == 2
    with staged(tmp_path / "a") as scratch:
        write_group(scratch, {}, {})
    assert [path.name[:3] for path in tmp_path.glob(".*")] == [".b."]


def test_a_writer_whose_rival_won_is_not_harmed(tmp_path):
    with staged(tmp_path / "a") as slow:
        write_group(slow, {}, {})
        with staged(tmp_path / "a") as quick:
            write_group(quick, {}, {"x": np.arange(3)})
        (slow / "more").write_text("")
    assert list(read_array(tmp_path / "a" / "x")) == [0, 1, 2] and not list(tmp_path.glob(".*"))


def test_all_is_on_the_disk_before_it_is_published(tmp_path, monkeypatch):
    synced = {}
    monkeypatch.setattr(os, "fsync", lambda file: synced.setdefault(os.fstat(file).st_ino, (tmp_path / "a").exists()))
    with staged(tmp_path / "a") as scratch:
        write_group(scratch, {}, {"x": np.arange(3)})
    assert synced == {path.stat().st_ino: False for path in tmp_path.rglob("*")} | {tmp_path.stat().st_ino: True}
