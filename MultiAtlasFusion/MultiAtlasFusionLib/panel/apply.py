"""Outputs and Apply: it hands the settings to `MultiAtlasFusionLogic.segment`, and the segmentation to Result."""

from functools import partial

from slicer.i18n import tr as _

from MultiAtlasFusionLib.dependencies import elastixAdvice
from MultiAtlasFusionLib.panel import widgets
from MultiAtlasFusionLib.panel.advanced import AdvancedSection
from MultiAtlasFusionLib.panel.form import Form
from MultiAtlasFusionLib.panel.inputs import InputSection
from MultiAtlasFusionLib.panel.result import ResultSection


class ApplySection:
    """Starts a segmentation, or says why none can start."""

    def __init__(self, form: Form, inputs: InputSection, advanced: AdvancedSection, result: ResultSection) -> None:
        self._form, self._ui = form, form.ui
        self._inputs, self._advanced, self._result = inputs, advanced, result
        self._elastixNotice = widgets.Notice(self._ui, "elastixNotice")
        self._applyTip = self._ui.applyButton.toolTip
        form.bindNode(self._ui.outputSelector, "output")
        form.onChange(self._ui.applyButton, "clicked()", self._apply)

    def whyDisabled(self, needsTarget: bool = True) -> str:
        """Why no segmentation can start now; empty if one can."""
        if busy := self._form.progress.busy():
            return busy
        if needsTarget and (noTarget := self._inputs.whyNoTarget()):
            return noTarget
        return self._inputs.whyDisabled() or self._advanced.whyDisabled()

    def lookForElastix(self) -> None:
        """Say how to get elastix, if it is missing."""
        self._elastixNotice.show([elastixAdvice()])

    def refresh(self) -> None:
        """Show the settings."""
        self._form.progress.hint = self.whyDisabled()
        widgets.enable(self._ui.applyButton, self._form.progress.hint, self._applyTip)

    def _apply(self) -> None:
        form, settings = self._form, self._form.settings
        output = settings.output
        isEdited = output is not None and form.logic.isEdited(output)
        if isEdited:
            question = _("{output} holds edits. Replace all of its segments with the new result?")
            if not widgets.confirm(question.format(output=output.GetName())):
                return
        segment = partial(
            form.logic.segment,
            self._inputs.target(),
            self._inputs.atlases(),
            settings.method,
            reference=settings.reference,
            region=settings.region,
            output=output,
            replaceEdits=isEdited,
            show=False,
            **settings.options(),
            parameters=self._advanced.parameters(),
        )
        form.progress.startAndShow(segment, settings.target, self._result.show)
