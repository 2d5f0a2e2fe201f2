"""The entry of the Slicer module. The work is in MultiAtlasFusionLib, and the algorithms in atlasfusion."""

from typing import Any

import slicer
from slicer.i18n import tr as _
from slicer.i18n import translate
from slicer.ScriptedLoadableModule import (
    ScriptedLoadableModule,
    ScriptedLoadableModuleTest,
    ScriptedLoadableModuleWidget,
)

from MultiAtlasFusionLib.files_to_nodes import rowsOf
from MultiAtlasFusionLib.logic import MultiAtlasFusionLogic
from MultiAtlasFusionLib.panel import Panel


class MultiAtlasFusion(ScriptedLoadableModule):
    """What Slicer's module list shows."""

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        parent.title = _("Multi-Atlas Fusion")
        parent.categories = [translate("qSlicerAbstractCoreModule", "Segmentation")]
        # Elastix is not listed: Slicer would hide this module without it, and the panel could not say how to get it.
        parent.dependencies = []
        parent.contributors = [_("The MultiAtlasFusion contributors")]
        parent.helpText = _(
            "<p>Segments a scan from a few labelled scans, the atlases: each is registered to the scan, "
            "and their labels are fused. It needs no graphics card and no network.</p>"
            "<p>To try it, press <b>Load sample data</b>, then <b>Apply</b>. For your own scans, choose a library "
            "folder with <i>images</i> and <i>labels</i> folders, or add pairs of nodes from the scene. "
            "Check each result, correct it in Segment Editor, and add it to the library.</p>"
            "<p>For research use only.</p>"
        )
        parent.acknowledgementText = _(
            "The methods follow Artaechevarria et al. 2009, Rohlfing and Maurer 2007, Asman and Landman 2012, "
            "Wang and Yushkevich 2012 and 2013, and Alchatzidis et al. 2014. elastix comes from SlicerElastix."
        )
        slicer.app.connect("startupCompleted()", self.registerSampleData)

    def registerSampleData(self) -> None:
        """Offer the synthetic cohort in the Sample Data module."""
        try:
            import SampleData
        except ImportError:  # A custom application may leave that module out.
            return
        SampleData.SampleDataLogic.registerCustomSampleDataSource(
            category="MultiAtlasFusion",
            sampleName="SyntheticCohort",
            uris="",  # Nothing is downloaded, but the field must be there.
            nodeNames="SyntheticCohort",
            thumbnailFileName=self.resourcePath("Icons/MultiAtlasFusion.png"),
            customDownloader=lambda _source: MultiAtlasFusionLogic().loadSampleData(),
        )


class MultiAtlasFusionWidget(ScriptedLoadableModuleWidget):
    """Holds the panel."""

    def setup(self) -> None:
        """Build the panel, when the module is first opened."""
        super().setup()
        self.logic = MultiAtlasFusionLogic()
        self.panel = Panel(self.logic, self.resourcePath("UI/MultiAtlasFusion.ui"))
        self.layout.addWidget(self.panel.form.widget)

    def enter(self) -> None:
        """The user has switched to the module."""
        self.panel.enter()

    def exit(self) -> None:
        """The user has switched to another module."""
        self.panel.exit()

    def cleanup(self) -> None:
        """Slicer quits, or reloads the module."""
        self.panel.cleanup()


class MultiAtlasFusionTest(ScriptedLoadableModuleTest):
    """The test that "Reload and Test" and ctest run inside Slicer."""

    def setUp(self) -> None:
        """Start with an empty scene."""
        slicer.mrmlScene.Clear(0)

    def test_segmentsTheSampleData(self) -> None:
        """Segment the synthetic scan, and compare with its true labels."""
        self.delayDisplay("Segmenting the synthetic scan")
        logic = MultiAtlasFusionLogic()
        sample = logic.loadSampleData()
        result = logic.segment(sample.target, sample.library, reference=sample.reference)
        dice = {row["name"]: row["dice"] for row in rowsOf(logic.tableOf(result))}
        self.assertEqual(sorted(dice), ["Cavity", "Nucleus", "Shell"])
        self.assertGreater(min(dice.values()), 0.8)
        self.assertEqual(result.GetSegmentation().GetNumberOfSegments(), 3)
        self.delayDisplay("Test passed")
