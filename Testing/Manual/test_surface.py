"""Nothing public goes away, arrives unnoticed, or lacks a word in the reference."""

import re
import subprocess
import sys
from pathlib import Path

import atlasfusion
from Manual import reference
from Manual.surface import PROMISED, commands, surface

ROOT = Path(__file__).parents[2]
REFERENCE = reference.PAGE.read_text("utf-8")


def test_every_promise_is_kept():
    assert set(PROMISED.read_text("utf-8").splitlines()) - set(surface()) == set()


def test_everything_public_is_promised():
    assert set(surface()) - set(PROMISED.read_text("utf-8").splitlines()) == set(), "Run Testing/Manual/surface.py"


def test_the_reference_names_every_command_flag_and_function():
    flags = {
        action.option_strings[-1] for one in commands().values() for action in one._actions if action.option_strings
    }
    assert {*flags, *commands()} - set(re.findall(r"[\w-]+", REFERENCE)) == set()
    assert set(atlasfusion.__all__) - set(re.findall(r"\w+", (ROOT / "docs/scripting.md").read_text("utf-8"))) == set()


def test_the_reference_is_current():
    assert reference.updated(REFERENCE) == REFERENCE, "Run python Testing/Manual/reference.py"


def test_the_reference_names_just_the_engines_environment_variables():
    source = "".join(file.read_text("utf-8") for file in (ROOT / "MultiAtlasFusion/atlasfusion").rglob("*.py"))
    assert set(re.findall(r"ATLASFUSION_\w+", REFERENCE)) == set(re.findall(r"ATLASFUSION_\w+", source))


def test_the_citation_has_the_version():
    assert f"\nversion: {atlasfusion.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_help_loads_no_heavy_package():
    code = "import sys; from atlasfusion.cli.main import build_parser; build_parser(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "atlasfusion.cli.segment" in loaded
    assert not {"numpy", "SimpleITK", "scipy", "numba", "dask"} & set(loaded)
