"""The manual's examples run, and its links lead somewhere. The Slicer pages are run by the Slicer tests."""

import ast
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pydicom
import pytest

import atlasfusion
from Engine.cli.test_dicom_export_to_structure_set import export

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TESTED_APART = ("tutorial.md", "slicer-scripting.md", "radiotherapy.md")


def examples(page):
    """The command lines of a page, in order."""
    found = []
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M):
        if language == "python":
            found.append(shlex.join([sys.executable, "-c", block]))
            continue
        lines = block.replace("\\\n", " ").splitlines()
        found += [f"{shlex.quote(sys.executable)} -m {line}" for line in lines if line.startswith("atlasfusion ")]
    return found


def run_examples(page, folder):
    for command in examples(page):
        done = subprocess.run(command, shell=True, cwd=folder, capture_output=True, text=True, check=False)
        assert done.returncode == 0, f"{command}\n{done.stderr}"


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(scope="module")
def demo(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual") / "demo"
    assert run("demo", "-o", folder).returncode == 0
    return folder


@pytest.mark.elastix
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page) and page.name not in TESTED_APART], ids=name)
def test_examples_run(page, demo, tmp_path):
    shutil.copytree(demo, tmp_path / "demo")
    run_examples(page, tmp_path)


def test_an_export_becomes_a_structure_set(cohort, tmp_path):
    for scan, patient in zip(sorted((cohort / "atlases/images").iterdir()), ("Annika", "Berit", "Carla"), strict=False):
        export(scan, tmp_path / "export" / scan.stem, patient)
    scan = min((cohort / "targets/images").iterdir())
    export(scan, tmp_path / "new/case9", "Zelda")
    (tmp_path / "clinical").mkdir()
    (tmp_path / "new/case9/RS").rename(tmp_path / "clinical/RS.dcm")
    atlasfusion.fuse([cohort / "targets/labels" / scan.name]).save(tmp_path / "corrected.seg.nrrd")

    run_examples(ROOT / "docs/radiotherapy.md", tmp_path)
    for written in ("case9.dcm", "results/case9.dcm", "corrected.dcm"):
        assert pydicom.dcmread(tmp_path / written).Modality == "RTSTRUCT"
    assert pydicom.dcmread(tmp_path / "case9.dcm").StructureSetLabel == "AUTO UNAPPROVED"


def test_the_messages_that_troubleshooting_quotes_exist():
    trees = [ast.parse(file.read_bytes()) for file in (ROOT / "MultiAtlasFusion").rglob("*.py")]
    texts = [str(node.value).lower() for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    quotes = re.findall(r'"(.+?)"', (ROOT / "docs/troubleshooting.md").read_text("utf-8"))
    parts = [part.strip().lower() for quote in quotes for part in quote.split("…")]
    assert parts and [part for part in parts if not any(part in text for text in texts)] == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / path if path else page
        assert linked.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [name(page) for page in PAGES[1:] if name(page) not in readme] == []
