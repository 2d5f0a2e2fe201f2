"""The manual's examples run, and its links lead somewhere. The Slicer pages are run by the Slicer tests."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
IN_SLICER = ("tutorial.md", "slicer-scripting.md")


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


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(scope="module")
def demo(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual") / "demo"
    assert run("demo", "-o", folder).returncode == 0
    return folder


@pytest.mark.elastix
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page) and page.name not in IN_SLICER], ids=name)
def test_examples_run(page, demo, tmp_path):
    shutil.copytree(demo, tmp_path / "demo")
    for command in examples(page):
        done = subprocess.run(command, shell=True, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0, f"{command}\n{done.stderr}"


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
