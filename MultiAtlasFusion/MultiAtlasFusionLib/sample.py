"""The synthetic cohort, drawn on the spot so that it needs no download."""

from pathlib import Path
from typing import NamedTuple

import slicer
from slicer.i18n import tr as _

from atlasfusion.io.atomic import check_output
from MultiAtlasFusionLib import views
from MultiAtlasFusionLib.request import Node
from MultiAtlasFusionLib.results import addSegmentation, addVolume
from MultiAtlasFusionLib.settings import Settings

_ATLAS_SEEDS = range(1, 7)
_TARGET_SEEDS = (20, 21)


class Sample(NamedTuple):
    """Nodes of a scan and its true labels; a library folder; and a folder of scans, for a batch."""

    target: Node
    reference: Node
    library: str
    targets: str


def sampleFolder() -> Path:
    return Path(slicer.app.cachePath) / "MultiAtlasFusion-sample"


def loadSample(settings: Settings) -> Sample:
    from atlasfusion.io.labelmaps import write_labels

    from atlasfusion import synthetic

    check_output(sampleFolder(), folder=True)
    library = synthetic.write_library(sampleFolder() / "atlases", _ATLAS_SEEDS)
    targets = synthetic.write_library(sampleFolder() / "targets", _TARGET_SEEDS) / "images"
    truth = sampleFolder() / "truth.seg.nrrd"
    write_labels(synthetic.make_subject(_TARGET_SEEDS[0])[1], truth, synthetic.STRUCTURES, None)

    target = addVolume(min(targets.glob("*.nrrd")), _("Synthetic scan"))
    reference = addSegmentation(truth, _("Synthetic truth"), target)
    reference.SetDisplayVisibility(False)
    views.showScan(target)
    with slicer.util.NodeModify(settings.node):
        settings.target, settings.reference, settings.region = target, reference, None
        settings.useLibrary(str(library))
    return Sample(target, reference, str(library), str(targets))
