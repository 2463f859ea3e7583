"""The cache of compiled kernels."""

import runpy

from bixel.solvers import compiled

SOURCE = "from bixel.solvers.compiled import kernel\n\n@kernel\ndef scaled(x):\n    return {} * x\n"


def test_a_save_that_was_cut_short_does_not_bring_back_an_earlier_version(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "cache_folder", lambda: str(tmp_path / "kernels"))

    def loaded():
        return runpy.run_path(str(tmp_path / "module.py"), run_name=__name__)["scaled"]

    (tmp_path / "module.py").write_text(SOURCE.format(2))
    assert loaded()(1) == 2
    (code,) = tmp_path.rglob("*.nbc")
    earlier = code.read_bytes()
    (tmp_path / "module.py").write_text(SOURCE.format(30))
    assert loaded()(1) == 30
    code.write_bytes(earlier)  # as if only the index had been written
    assert loaded()(1) == 30
    again = loaded()
    assert again(1) == 30 and sum(again.stats.cache_hits.values()) == 1
