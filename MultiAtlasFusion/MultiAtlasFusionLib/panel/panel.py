"""The panel's frame: it ties the sections to the settings, and follows the scene."""

from collections.abc import Callable
from typing import Any

import ctk
import slicer
import vtk
from slicer.util import VTKObservationMixin

from atlasfusion.errors import InputError
from MultiAtlasFusionLib.logic import MultiAtlasFusionLogic
from MultiAtlasFusionLib.panel.advanced import AdvancedSection
from MultiAtlasFusionLib.panel.atlases import AtlasSection
from MultiAtlasFusionLib.panel.result import ResultSection
from MultiAtlasFusionLib.panel.run import RunSection
from MultiAtlasFusionLib.panel.tools import ToolsSection
from MultiAtlasFusionLib.panel.widgets import Notice, enable
from MultiAtlasFusionLib.request import Node
from MultiAtlasFusionLib.settings import Settings

_SELECTORS = ("target", "reference", "region", "result", "pairScan", "pairLabels", "evaluated", "truth")


class Panel(VTKObservationMixin):
    """Widgets write to `settings`; each change of the settings refreshes every section."""

    def __init__(self, logic: MultiAtlasFusionLogic, uiPath: str) -> None:
        super().__init__()
        self.logic = logic
        self.settings = Settings(logic.getParameterNode())
        self.widget = slicer.util.loadUI(uiPath)
        self.ui = slicer.util.childWidgetVariables(self.widget)
        self.isEntered = False
        self._refreshing = False
        self._bindings: list[Callable[[], None]] = []
        self._formatNotice = Notice(self.ui, "formatNotice")
        self._sampleTip = self.ui.sampleButton.toolTip
        for name in _SELECTORS:
            getattr(self.ui, name + "Selector").setMRMLScene(slicer.mrmlScene)

        self._bindings.append(lambda: self.ui.targetSelector.setCurrentNode(self.settings.target))
        self.onSelect(self.ui.targetSelector, lambda: self.settings.useTarget(self.ui.targetSelector.currentNode()))
        self.onChange(self.ui.sampleButton, "clicked()", self._loadSample)
        self.atlases = AtlasSection(self)
        self.advanced = AdvancedSection(self)
        self.run = RunSection(self)
        self.tools = ToolsSection(self)
        self.result = ResultSection(self)

        scene = slicer.mrmlScene
        self.addObserver(scene, scene.NodeAboutToBeRemovedEvent, self._deselect)
        self.addObserver(scene, scene.NodeRemovedEvent, self._onNodeRemoved)
        self.addObserver(scene, scene.EndCloseEvent, self._onSceneClosed)
        self.addObserver(scene, scene.EndBatchProcessEvent, self._followParameterNode)
        self._followParameterNode()

    def enter(self) -> None:
        self.isEntered = True
        self.run.lookForElastix()
        self.advanced.listRegistrations()
        self.atlases.forgetCheck()  # They may have been edited meanwhile.
        self._followParameterNode()
        if self._isReadable():
            self._suggestInputs()

    def exit(self) -> None:
        """A run goes on while the user works in another module."""
        self.isEntered = False

    def cleanup(self) -> None:
        self.isEntered = False
        self.removeObservers()
        self.atlases.stop()
        self.run.stop()

    def refresh(self, *_event: Any) -> None:
        if not self._isListening():
            return
        self._refreshing = True
        try:
            if self._isReadable():
                for show in self._bindings:
                    show()
                for section in (self.atlases, self.advanced, self.run, self.tools, self.result):
                    section.refresh()
                enable(self.ui.sampleButton, self.run.busy(), self._sampleTip)  # A run may be reading its files.
        finally:
            self._refreshing = False

    def onChange(self, widget: Any, signal: str, act: Callable[[], object]) -> None:
        """Call `act` for the user's changes, but not for those that a refresh or a closing scene makes."""
        widget.connect(signal, lambda: self._isListening() and act())

    def bind(self, widget: Any, widgetProperty: str, signal: str, setting: str) -> None:
        self._showIn(widget, widgetProperty, setting)
        self.onChange(widget, signal, lambda: setattr(self.settings, setting, getattr(widget, widgetProperty)))

    def bindPath(self, widget: Any, setting: str, isFolder: bool, store: Callable[[str], None] | None = None) -> None:
        if isFolder:
            widget.filters = ctk.ctkPathLineEdit.Dirs
        self._showIn(widget, "currentPath", setting)
        store = store or (lambda path: setattr(self.settings, setting, path))
        # An empty path is invalid to this widget, which then sends only the second signal.
        for signal in ("currentPathChanged(QString)", "validInputChanged(bool)"):
            self.onChange(widget, signal, lambda: store(widget.currentPath))

    def bindNode(self, selector: Any, setting: str) -> None:
        self._bindings.append(lambda: selector.setCurrentNode(getattr(self.settings, setting)))
        self.onSelect(selector, lambda: setattr(self.settings, setting, selector.currentNode()))

    def onSelect(self, selector: Any, act: Callable[[], object]) -> None:
        self.onChange(selector, "currentNodeChanged(vtkMRMLNode*)", act)

    def _loadSample(self) -> None:
        with slicer.util.WaitCursor():
            self.run.attempt(self.logic.loadSampleData)

    def _showIn(self, widget: Any, widgetProperty: str, setting: str) -> None:
        def show() -> None:
            # Assigning the same text would move the cursor.
            if getattr(widget, widgetProperty) != getattr(self.settings, setting):
                setattr(widget, widgetProperty, getattr(self.settings, setting))

        self._bindings.append(show)

    def _isListening(self) -> bool:
        return not self._refreshing and not slicer.mrmlScene.IsBatchProcessing()

    def _isReadable(self) -> bool:
        try:
            self.settings.requireKnownFormat()
            problem = ""
        except InputError as error:
            problem = str(error)
        self._formatNotice.show([problem], isError=True)
        self.ui.contents.visible = not problem
        return not problem

    def _followParameterNode(self, *_event: Any) -> None:
        self.removeObservers(self.refresh)
        self.settings = Settings(self.logic.getParameterNode())
        self.addObserver(self.settings.node, vtk.vtkCommand.ModifiedEvent, self.refresh)
        self.refresh()

    def _onNodeRemoved(self, *_event: Any) -> None:
        """It may be a result's table or scan, of which the settings know nothing."""
        self.refresh()

    def _onSceneClosed(self, *_event: Any) -> None:
        self.run.clear()
        self._followParameterNode()
        self.atlases.recallLibrary()

    def _suggestInputs(self) -> None:
        self.atlases.recallLibrary()
        view = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLSliceCompositeNode")
        shown = slicer.mrmlScene.GetNodeByID(view.GetBackgroundVolumeID() or "") if view else None
        if self.settings.target is None and shown is not None and shown.GetClassName() == "vtkMRMLScalarVolumeNode":
            self.settings.target = shown

    @vtk.calldata_type(vtk.VTK_OBJECT)
    def _deselect(self, _scene: Any, _event: str, node: Node) -> None:
        """Left alone, a selector would move on to a neighbour, and another patient's scan would become the target."""
        for name in _SELECTORS:
            selector = getattr(self.ui, name + "Selector")
            if selector.currentNode() is node:
                selector.setCurrentNode(None)
