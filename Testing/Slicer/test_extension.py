"""The extension as Slicer builds, finds and loads it; its manual; and the stand-in that all tests rely on."""

import ast
import inspect
import json
import re
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import qt
import slicer

import MultiAtlasFusion as entry
from MultiAtlasFusion import MultiAtlasFusionLogic
from MultiAtlasFusionLib.settings import Options
from Slicer import scenes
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


DOCS = Path(__file__).parents[2] / "docs"
SCRIPTING = (DOCS / "slicer-scripting.md").read_text(encoding="utf-8")


@pytest.mark.elastix
def test_the_console_examples_run_with_no_panel(app, small_sample, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    console = {}
    for example in re.findall(r"```python\n(.*?)```", SCRIPTING, re.DOTALL):
        exec(example, console)

    printed = capsys.readouterr().out
    assert float(re.search(r"^Nucleus (\S+)$", printed, re.MULTILINE)[1]) > 0.8
    assert "'event': 'progress'" in printed and "\ndone " in printed and "('synthetic_21', 'done')" in printed
    assert list(scenes.segments(console["quick"])) == ["Shell", "Cavity", "Nucleus"]
    assert (console["folder"] / "atlases" / "labels" / "first.seg.nrrd").is_file()
    assert "local-msd" in (console["folder"] / "report" / "report.html").read_text(encoding="utf-8")


def test_every_public_method_is_in_the_manual():
    assert [name for name in vars(MultiAtlasFusionLogic) if name[0] != "_" and f"logic.{name}(" not in SCRIPTING] == []


def test_the_tutorials_pictures_exist_and_its_bold_words_are_on_the_panel():
    tutorial = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    pictures = re.findall(r"!\[.*?\]\((.*?)\)", tutorial)
    assert pictures and [path for path in pictures if not (DOCS / path).is_file()] == []
    panel = (DOCS.parent / "MultiAtlasFusion" / "Resources" / "UI" / "MultiAtlasFusion.ui").read_text(encoding="utf-8")
    controls = {name for name in re.findall(r"\*\*(.+?)\*\*", tutorial) if name[-1] != "."} - {"Multi-Atlas Fusion"}
    assert [name for name in controls if f"<string>{name}" not in panel] == []


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: qt.QLineEdit().text(),
        lambda: qt.QLineEdit(text="keyword"),
        lambda: setattr(qt.QLineEdit(), "mine", 1),
        lambda: setattr(qt.QLineEdit(), "text", Path("path")),
        lambda: setattr(qt.QComboBox(), "currentIndex", np.int64(0)),
        lambda: qt.QComboBox().addItem("text", np.float32(1)),
        lambda: qt.QComboBox().connect("currentIndexChanged()", print),
        lambda: qt.QFormLayout().setRowVisible(0, False),
        lambda: qt.Qt.CheckState.Checked,
        lambda: qt.QTimer.singleShot(0, print),
    ],
)
def test_refuses(mistake):
    with pytest.raises((AttributeError, TypeError, ValueError)):
        mistake()


def test_signal_arguments_reach_receivers_as_in_pythonqt(monkeypatch):
    received, faults = [], []
    monkeypatch.setattr(sys, "excepthook", lambda kind, _error, _traceback: faults.append(kind))
    box = qt.QCheckBox()
    box.connect("toggled(bool)", lambda: received.append("dropped"))
    box.connect("toggled(bool)", lambda mine="kept": received.append(mine))
    box.connect("toggled(bool)", partial(lambda: None))
    box.checked = True
    assert received == ["dropped", True] and faults == [TypeError]
