"""The examples and pictures of the two pages on Slicer."""

import re
import tempfile
from pathlib import Path

import pytest

from MultiAtlasFusion import MultiAtlasFusionLogic
from Slicer import scenes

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
