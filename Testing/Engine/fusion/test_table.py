"""The table of methods, and the declarations that it reads from their files."""

import shutil
import subprocess
import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest

import atlasfusion
from atlasfusion.fusion import table

NEW_METHOD = """
from atlasfusion.fusion.table import LABEL_PARAMETERS, Method, Parameter
from atlasfusion.fusion.task import FusionOutput, add_votes

DECLARATIONS = (Method("one-atlas", "", "", (Parameter("atlas", int, 0, "", 0, 9), *LABEL_PARAMETERS)),)

def one_atlas(task):
    votes = task.vote_table.votes[[task.settings["atlas"]]]
    return FusionOutput(task.posteriors_from(lambda block: add_votes(votes[:, block.span])))
"""
ITS_USE = """
import sys
from atlasfusion.cli.main import main
assert main(["methods", "one-atlas"]) == 0 and "numpy" not in sys.modules
import atlasfusion, numpy, SimpleITK as sitk
maps = [sitk.GetImageFromArray(numpy.uint8([[0, 1], [1, label]])) for label in (1, 1, 0)]
assert atlasfusion.fuse(maps, method="one-atlas", atlas=2).labels[1, 1] == 0
"""


@pytest.mark.parametrize("module", table._MODULES)
def test_the_table_holds_what_importing_a_file_gives(module):
    declarations = import_module(f"atlasfusion.{module}").DECLARATIONS
    assert declarations
    for method in declarations:
        assert replace(table.METHODS[method.name], implementation="") == method


def test_a_new_method_is_one_file_and_one_line(tmp_path):
    package = shutil.copytree(
        Path(atlasfusion.__file__).parent, tmp_path / "atlasfusion", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "fusion/one_atlas.py").write_text(NEW_METHOD, "utf-8")
    source = (package / "fusion/table.py").read_text("utf-8")
    (package / "fusion/table.py").write_text(source.replace("_MODULES = (", '_MODULES = ("fusion.one_atlas",'), "utf-8")
    subprocess.run([sys.executable, "-c", ITS_USE], cwd=tmp_path, check=True)
