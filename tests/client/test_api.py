"""The public names are documented, and the page that is made from them is current."""

import inspect
import runpy
import subprocess
import sys

from conftest import ROOT

import bixel
import bixel.solvers

SCRIPT = runpy.run_path(str(ROOT / "docs" / "make_api.py"))


def test_every_public_name_and_method_has_a_docstring():
    named = {name: getattr(module, name) for module in (bixel, bixel.solvers) for name in module.__all__}
    bare = [name for name, value in named.items() if not value.__doc__ or value.__doc__.startswith(f"{name}(")]
    for name, kind in named.items():
        if inspect.isclass(kind):
            bare += [f"{name}.{own}" for own in SCRIPT["members"](kind) if not inspect.getdoc(getattr(kind, own))]
    assert bare == []
    assert {"plot_dvh", "open", "objective", "evaluation"} <= SCRIPT["members"](bixel.Result).keys()


def test_the_api_page_is_current():
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == SCRIPT["page"](), "Run: python docs/make_api.py"


def test_windows_is_told_to_use_wsl():
    program = "import sys; sys.modules['pwd'] = None; import bixel"
    assert "inside WSL" in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
