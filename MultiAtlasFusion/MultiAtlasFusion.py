"""The entry of the Slicer module. The work is in MultiAtlasFusionLib, and the algorithms in atlasfusion."""

from typing import Any

import slicer
from slicer.i18n import tr as _
from slicer.i18n import translate
from slicer.ScriptedLoadableModule import ScriptedLoadableModule, ScriptedLoadableModuleWidget

from MultiAtlasFusionLib import selftest
from MultiAtlasFusionLib.logic import MultiAtlasFusionLogic
from MultiAtlasFusionLib.panel.panel import Panel


class MultiAtlasFusion(ScriptedLoadableModule):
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
    def setup(self) -> None:
        super().setup()
        self.logic = MultiAtlasFusionLogic()
        self.panel = Panel(self.logic, self.resourcePath("UI/MultiAtlasFusion.ui"))
        self.layout.addWidget(self.panel.widget)

    def enter(self) -> None:
        self.panel.enter()

    def exit(self) -> None:
        self.panel.exit()

    def cleanup(self) -> None:
        self.panel.cleanup()


class MultiAtlasFusionTest(selftest.SelfTest):
    pass
