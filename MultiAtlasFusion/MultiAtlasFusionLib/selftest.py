"""The test that "Reload and Test" and ctest run inside Slicer."""

import slicer
from slicer.ScriptedLoadableModule import ScriptedLoadableModuleTest

from MultiAtlasFusionLib.logic import MultiAtlasFusionLogic
from MultiAtlasFusionLib.tables import rowsOf


class SelfTest(ScriptedLoadableModuleTest):
    def setUp(self) -> None:
        slicer.mrmlScene.Clear(0)

    def test_segmentsTheSampleData(self) -> None:
        self.delayDisplay("Segmenting the synthetic scan")
        logic = MultiAtlasFusionLogic()
        sample = logic.loadSampleData()
        result = logic.segment(sample.target, sample.library, reference=sample.reference)
        dice = {row["name"]: row["dice"] for row in rowsOf(logic.tableOf(result))}
        self.assertEqual(sorted(dice), ["Cavity", "Nucleus", "Shell"])
        self.assertGreater(min(dice.values()), 0.8)
        self.assertEqual(result.GetSegmentation().GetNumberOfSegments(), 3)
        self.delayDisplay("Test passed")
