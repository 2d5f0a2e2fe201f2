"""Draws the tutorial's pictures, from synthetic data: `pytest Testing/Slicer/screenshots.py`."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
import slicer
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from atlasfusion.synthetic import make_subject, write_library
from Slicer import scenes
from Slicer.driver import WIDTH, wait_until

FOLDER = Path(__file__).parents[2] / "Resources" / "Screenshots"


@pytest.fixture
def home(app):
    """A folder with a short path, since the pictures show it."""
    folder = Path(tempfile.gettempdir()) / "tutorial"
    (folder / Path(app.temporaryPath).name).mkdir(parents=True)
    app.home = folder
    yield folder
    shutil.rmtree(folder)


def shoot(panel, name, first="contents", last="logSection"):
    assert not panel.cramped()
    top, bottom = (getattr(panel, one) for one in (first, last))
    start = top.mapTo(panel.window, top.rect().topLeft()).y() - 4
    end = bottom.mapTo(panel.window, bottom.rect().bottomLeft()).y() + 5
    assert panel.window.grab().copy(0, start, WIDTH, end - start).save(str(FOLDER / f"{name}.png"))


def draw_overlays(logic, result, target):
    scan = slicer.util.arrayFromVolume(target)
    middle = len(scan) // 2
    figure = Figure(figsize=(8, 2.5), layout="constrained")
    titles = ("Result", "Uncertainty", "Posterior of Nucleus", "Disagreement")
    nodes = [
        result,
        *(logic.showOverlay(result, *one) for one in (["uncertainty"], ["posterior", 5], ["disagreement"])),
    ]
    for axes, title, node in zip(figure.subplots(1, 4), titles, nodes, strict=True):
        axes.imshow(scan[middle], cmap="gray")
        if node.IsA("vtkMRMLSegmentationNode"):
            labels = scenes.voxels(node, target)[middle]
            for one in scenes.segments(node).values():
                axes.imshow(np.ma.masked_not_equal(labels, one.GetLabelValue()), cmap=ListedColormap([one.GetColor()]))
        else:
            values = np.ma.masked_less(slicer.util.arrayFromVolume(node)[middle], 0.01)
            axes.imshow(values, cmap="autumn", vmin=0, vmax=1, alpha=0.6)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(FOLDER / "overlays.png", dpi=100)


def test_draw(home, panel, logic, monkeypatch):
    assert not panel.cramped()
    panel.run("sampleButton")
    shoot(panel, "ready")
    panel.click("applyButton")
    wait_until(lambda: "left" in panel.text("statusLabel"))
    shoot(panel, "running")
    panel.settle()
    shoot(panel, "done")
    draw_overlays(logic, panel.result, panel.targetSelector.currentNode())

    panel.choose("methodSelector", "local-msd")
    shoot(panel, "advanced", "advancedSection", "advancedSection")
    panel.choose("methodSelector", "auto")
    panel.advancedSection.header.click()
    panel.run("compareButton")
    shoot(panel, "compare", "toolsSection", "toolsSection")
    panel.compareSection.header.click()
    panel.toolsSection.header.click()

    library = write_library(home / "my atlases", range(1, 7))
    (library / "labels" / "synthetic_02.nrrd").unlink()
    shutil.copy(library / "images" / "synthetic_01.nrrd", library / "images" / "synthetic_03.nrrd")
    slicer.mrmlScene.Clear(0)
    panel.click("sampleButton")
    panel.type("libraryPath", library)
    panel.click("applyButton")
    panel.settle()
    shoot(panel, "error")

    write_library(library, [3])
    sitk.WriteImage(make_subject(4)[1] * 0, library / "labels" / "synthetic_04.nrrd")
    panel.run("recheckButton")
    panel.click_cell("atlasTable", [row[0] for row in panel.cells("atlasTable")].index("synthetic_02"))
    panel.run()
    shoot(panel, "warning")

    slicer.mrmlScene.Clear(0)
    sample = logic.loadSampleData()
    for name in ("synthetic_01", "synthetic_02"):
        panel.add_pair(*scenes.load_pair(Path(sample.library), name))
    panel.settle()
    shoot(panel, "pairs")

    panel.click("libraryRadio")
    panel.type("batchTargetsPath", sample.targets)
    panel.type("batchOutputPath", home / "segmentations")
    panel.run("batchButton")
    shoot(panel, "batch", "toolsSection")

    panel.batchSection.header.click()
    monkeypatch.delenv("ATLASFUSION_NO_NUMBA")
    panel.run("trainButton")
    panel.select("referenceSelector", None)
    panel.run()
    shoot(panel, "trained", "toolsSection")
