"""Nothing public goes away, arrives unnoticed, or lacks a word in the reference."""

import re
import subprocess
import sys
from pathlib import Path

import atlasfusion
from Manual.surface import PROMISED, commands, surface

REFERENCE = (Path(__file__).parents[2] / "docs/reference.md").read_text("utf-8")


def test_every_promise_is_kept():
    assert set(PROMISED.read_text("utf-8").splitlines()) - set(surface()) == set()


def test_everything_public_is_promised():
    assert set(surface()) - set(PROMISED.read_text("utf-8").splitlines()) == set(), "Run Testing/Manual/surface.py"


def test_the_reference_names_every_command_flag_and_function():
    flags = {
        action.option_strings[-1] for one in commands().values() for action in one._actions if action.option_strings
    }
    words = set(re.findall(r"[\w-]+", REFERENCE))
    assert {*flags, *commands(), *atlasfusion.__all__} - words == set()


def test_help_loads_no_heavy_package():
    code = "import sys; from atlasfusion.cli.main import build_parser; build_parser(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "atlasfusion.cli.segment" in loaded
    assert not {"numpy", "SimpleITK", "scipy", "numba", "dask"} & set(loaded)
