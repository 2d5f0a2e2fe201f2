"""The panel, one section a file. It holds no state of its own that matters, and only calls the logic."""

from typing import Any

import slicer
import vtk
from slicer.util import VTKObservationMixin

from MultiAtlasFusionLib.logic import MultiAtlasFusionLogic
from MultiAtlasFusionLib.panel.advanced import AdvancedSection
from MultiAtlasFusionLib.panel.apply import ApplySection
from MultiAtlasFusionLib.panel.form import Form
from MultiAtlasFusionLib.panel.inputs import InputSection
from MultiAtlasFusionLib.panel.result import ResultSection
from MultiAtlasFusionLib.panel.tools import ToolsSection
from MultiAtlasFusionLib.settings import Node, Settings

_SELECTORS = ("target", "reference", "region", "result", "pairScan", "pairLabels", "evaluated", "truth")


class Panel(VTKObservationMixin):
    """Puts the sections together, and follows the scene and the user's coming and going."""

    def __init__(self, logic: MultiAtlasFusionLogic, uiPath: str) -> None:
        super().__init__()
        self.form = form = Form(logic, uiPath)
        self._selectors = [getattr(form.ui, name + "Selector") for name in _SELECTORS]
        for selector in self._selectors:
            selector.setMRMLScene(slicer.mrmlScene)
        self.inputs = InputSection(form)
        self.advanced = AdvancedSection(form)
        self.result = ResultSection(form, self.inputs)
        self.apply = ApplySection(form, self.inputs, self.advanced, self.result)
        self.tools = ToolsSection(form, self.inputs, self.advanced, self.apply, self.result)
        form.sections = [self.inputs, self.advanced, self.result, self.apply, self.tools]

        scene = slicer.mrmlScene
        self.addObserver(scene, scene.NodeAboutToBeRemovedEvent, self._deselect)
        self.addObserver(scene, scene.NodeRemovedEvent, self._onNodeRemoved)
        self.addObserver(scene, scene.EndCloseEvent, self._onSceneClosed)
        self.addObserver(scene, scene.EndBatchProcessEvent, self._followParameterNode)
        self._followParameterNode()

    def enter(self) -> None:
        """Catch up with what the user has done in other modules."""
        self.form.isEntered = True
        self.apply.lookForElastix()
        self.advanced.listRegistrations()
        self.inputs.forgetCheck()
        self._followParameterNode()
        if self.form.isReadable():
            self.inputs.suggest()

    def exit(self) -> None:
        """A run goes on while the user works in another module."""
        self.form.isEntered = False

    def cleanup(self) -> None:
        """Stop all work, before Slicer quits or reloads the module."""
        self.form.isEntered = False
        self.removeObservers()
        self.inputs.stop()
        self.form.progress.stop()

    def _followParameterNode(self, *_event: Any) -> None:
        form = self.form
        self.removeObservers(form.refresh)
        form.settings = Settings(form.logic.getParameterNode())
        self.addObserver(form.settings.node, vtk.vtkCommand.ModifiedEvent, form.refresh)
        form.refresh()

    def _onNodeRemoved(self, *_event: Any) -> None:
        """It may be a result's table or scan, of which the settings know nothing."""
        self.form.refresh()

    def _onSceneClosed(self, *_event: Any) -> None:
        self.form.progress.clear()
        self._followParameterNode()
        self.inputs.recallLibrary()

    @vtk.calldata_type(vtk.VTK_OBJECT)
    def _deselect(self, _scene: Any, _event: str, node: Node) -> None:
        """Left alone, a selector would move on to a neighbour, and another patient's scan would become the target."""
        for selector in self._selectors:
            if selector.currentNode() is node:
                selector.setCurrentNode(None)
