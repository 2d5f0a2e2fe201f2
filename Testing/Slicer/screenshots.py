"""Draws the tutorial's pictures, from synthetic data: `pytest Testing/Slicer/screenshots.py`.

Each state must fit a narrow panel too. To see those pictures, name a folder for them in PANEL_PICTURES.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import slicer
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from atlasfusion.synthetic import write_library
from Slicer import scenes
from Slicer.driver import NARROW, WIDTH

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
    top, bottom = (getattr(panel, one) for one in (first, last))
    for width in (NARROW, WIDTH):
        panel.resize(width)
        panel.fits(f"tutorial-{name}")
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
        if node is not result:
            outlined = scenes.voxels(result, target)[middle]
            for one in scenes.segments(result).values():
                axes.contour(outlined == one.GetLabelValue(), [0.5], colors=[one.GetColor()], linewidths=0.8)
        if node.IsA("vtkMRMLSegmentationNode"):
            labels = scenes.voxels(node, target)[middle]
            for one in scenes.segments(node).values():
                axes.imshow(np.ma.masked_not_equal(labels, one.GetLabelValue()), cmap=ListedColormap([one.GetColor()]))
        else:
            values = np.ma.masked_less(slicer.util.arrayFromVolume(node)[middle], 0.01)
            colors = node.GetDisplayNode().GetColorNode().GetLookupTable()
            scale = ListedColormap([colors.GetTableValue(n) for n in range(colors.GetNumberOfTableValues())])
            axes.imshow(values, cmap=scale, vmin=0, vmax=1, alpha=0.6)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(FOLDER / "overlays.png", dpi=100)


def test_draw(home, panel, logic):
    panel.run("sampleButton")
    shoot(panel, "ready")
    panel.run()
    shoot(panel, "result")
    result, target = panel.result, panel.targetSelector.currentNode()
    draw_overlays(logic, result, target)
    truth = scenes.voxels(panel.referenceSelector.currentNode(), target)
    scenes.correct(result, target, truth, len(truth) // 2 - 3, len(truth) // 2 + 3)
    panel.settle()
    panel.run("followButton")
    shoot(panel, "corrected", "resultSection", "resultSection")


def test_draw_the_cohort(home, panel):
    size = (22, 24, 18), (2, 2, 2)
    panel.type("libraryPath", write_library(home / "my atlases", range(1, 6), *size))
    scans = write_library(home / "study", range(20, 24), *size) / "images"
    panel.type("candidatesPath", scans)
    panel.run("suggestButton")
    shoot(panel, "suggest", "suggestSection", "suggestSection")
    panel.choose("effortSelector", "Quick")
    panel.run("trainButton")
    shoot(panel, "train", "trainSection", "trainSection")
    panel.choose("methodSelector", "joint")
    panel.reach("comparedList"), panel.reach("truthSelector"), panel.reach("torchButton")
    panel.resize(NARROW)
    panel.fits("every-section")
    panel.choose("methodSelector", "auto")
    panel.type("batchTargetsPath", scans)
    panel.type("batchOutputPath", home / "results")
    panel.run("batchButton")
    panel.run("reviewButton")
    panel.press("a")
    shoot(panel, "review")


def test_draw_the_library(home, panel):
    source, library = write_library(home / "source", range(1, 5)), home / "my atlases"
    for number, name in enumerate(("Nucleus", "Nucleus", "Nukleus"), 1):
        scan, labels = scenes.load_pair(source, f"synthetic_0{number}")
        drawn = scenes.as_segmentation(labels, {1: "Shell", 2: "Cavity", 5: name})
        drawn.SetReferenceImageGeometryParameterFromVolumeNode(scan)
        panel.select("targetSelector", scan)
        if number == 1:
            shoot(panel, "first-atlas", "inputsSection", "inputsSection")
        panel.run("newAtlasButton", library)
    shutil.copy(source / "images" / "synthetic_04.nrrd", library / "images")
    panel.module.enter()
    panel.settle()
    panel.choose("nameAnswerSelector", "The same as Nucleus")
    shoot(panel, "library", "inputsSection", "inputsSection")
