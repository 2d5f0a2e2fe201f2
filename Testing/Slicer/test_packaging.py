"""The extension as Slicer builds, finds and loads it."""

import ast
import inspect
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import slicer

import MultiAtlasFusion as entry
from MultiAtlasFusionLib.request import Options
from Slicer.standins import modules

ROOT = Path(__file__).parents[2]
MODULE = ROOT / "MultiAtlasFusion"
SOURCES = [MODULE / "MultiAtlasFusion.py", *(MODULE / "MultiAtlasFusionLib").rglob("*.py")]

PUBLIC = {
    "segment": "target atlases method reference region onProgress onFinished options",
    "compareMethods": "target atlases methods reference region onProgress onFinished options",
    "segmentFolder": "targets atlases output method onProgress onFinished options",
    "evaluate": "segmentation reference onProgress onFinished",
    "tableOf": "segmentation",
    "showOverlay": "result kind item onProgress onFinished",
    "check": "atlases onProgress onFinished options",
    "addToLibrary": "scan labels library name onProgress onFinished",
    "train": "library onProgress onFinished options",
    "validate": "library output methods groups onProgress onFinished options",
    "loadSampleData": "",
    "installExtras": "wheels onProgress onFinished",
}
OPTIONS = {"registration", "best", "jobs", "exclude", "names", "trustImageGeometry"}


def files_under(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def test_cmake_installs_every_file_of_the_module_and_no_litter(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(MODULE, source / MODULE.name, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info", ".*"))
    shutil.copy(ROOT / "CMakeLists.txt", source)
    expected = files_under(source / MODULE.name) - {"CMakeLists.txt"}
    for litter in (
        "atlasfusion/__pycache__/grid.cpython-312.pyc",
        "Resources/.DS_Store",
        "atlasfusion.egg-info/PKG-INFO",
    ):
        (source / MODULE.name / litter).parent.mkdir(exist_ok=True)
        (source / MODULE.name / litter).touch()

    stand_in = Path(__file__).parent / "standins" / "cmake"
    subprocess.run(["cmake", "-S", source, "-B", tmp_path / "build", f"-DSlicer_DIR={stand_in}"], check=True)
    subprocess.run(["cmake", "--install", tmp_path / "build", "--prefix", tmp_path / "installed"], check=True)
    assert files_under(tmp_path / "installed" / "qt-scripted-modules") == expected
    assert {
        "atlasfusion/__main__.py",
        "Resources/UI/MultiAtlasFusion.ui",
        "Resources/Icons/MultiAtlasFusion.png",
    } < expected


def test_the_catalogue_entry_agrees_with_cmake():
    catalogue = json.loads((ROOT / "MultiAtlasFusion.json").read_text())
    depends = re.search(r'set\(EXTENSION_DEPENDS "(.*)"\)', (ROOT / "CMakeLists.txt").read_text())[1]
    assert catalogue["build_dependencies"] == [depends] == ["SlicerElastix"]
    assert {"$schema", "category", "scm_url"} <= catalogue.keys()


def test_the_entry_file_is_what_slicer_expects():
    assert [path.name for path in MODULE.glob("*.py")] == ["MultiAtlasFusion.py"]
    text = SOURCES[0].read_text()
    assert len(text.splitlines()) < 100 and not text.startswith("#!")
    assert "class MultiAtlasFusion(ScriptedLoadableModule):" in text


def test_slicer_starts_without_waiting_for_simpleitk_or_scipy():
    code = (
        "import sys; from Slicer.standins import application; application.install(); import MultiAtlasFusion;"
        "print(sorted({'SimpleITK', 'scipy', 'numba', 'sklearn', 'matplotlib.pyplot'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT / "Testing", capture_output=True, text=True, check=False
    )
    assert done.stdout.strip() == "[]", done.stderr


def test_the_sample_data_module_fills_in_the_panel(app, panel, small_sample):
    parent = modules.Module()
    parent.path = entry.__file__
    module = entry.MultiAtlasFusion(parent)
    assert parent.categories == ["Segmentation"] and "Load sample data" in parent.helpText
    app.startupCompleted.emit()

    _name, thumbnail, load = modules.SampleDataLogic.registered.pop()
    assert Path(thumbnail).is_file() and module.parent is parent
    load("the source")
    assert panel.targetSelector.currentNode() is slicer.util.getNode("Synthetic scan") and panel.applyButton.isEnabled()


@pytest.mark.elastix
def test_the_self_test_passes(app, small_sample):
    entry.MultiAtlasFusionTest().runTest()
    assert slicer.util.getNode("Synthetic scan segmentation")


def test_texts_are_literals_that_are_formatted_after_translation():
    calls = [
        node
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "_"
    ]
    assert len(calls) > 100
    assert [ast.unparse(call) for call in calls if not isinstance(call.args[0], ast.Constant)] == []


def test_the_slicer_layer_uses_no_thread_and_leaves_the_environment_alone():
    for path in SOURCES:
        assert not re.search(
            r"threading|multiprocessing|concurrent|os\.environ\[|singleShot\(", path.read_text(encoding="utf-8")
        )


def test_the_logics_public_methods_stay():
    methods = {name: one for name, one in vars(entry.MultiAtlasFusionLogic).items() if not name.startswith("_")}
    assert {name: " ".join(list(inspect.signature(one).parameters)[1:]) for name, one in methods.items()} == PUBLIC
    assert Options.of("auto", dict.fromkeys(OPTIONS)).parameters == {}


def test_a_parameter_may_have_the_name_of_an_argument():
    options = Options.of("coupled", {"best": 4, "coupling": 2, "parameters": {"atlases": 3, "best": (1, 2)}})
    assert options.segmentArguments()[1:] == ["--set=coupling=2", "--set=atlases=3", "--set=best=1,2", "--best=4"]
