"""The Advanced section: method, registration, region and the extras."""

from typing import TYPE_CHECKING, Any

import qt
import slicer
from slicer.i18n import tr as _

from atlasfusion.errors import InputError
from atlasfusion.fusion.table import DEFAULT_METHOD, METHODS, resolve
from atlasfusion.registration.presets import PRESETS
from MultiAtlasFusionLib.elastix import elastixPresets
from MultiAtlasFusionLib.extras import PACKAGES, extrasFolder
from MultiAtlasFusionLib.panel import widgets
from MultiAtlasFusionLib.panel.parameters import ParameterForm

if TYPE_CHECKING:
    from MultiAtlasFusionLib.panel.panel import Panel


class AdvancedSection:
    def __init__(self, panel: "Panel") -> None:
        self._panel, self._ui = panel, panel.ui
        self._forms: dict[str, ParameterForm] = {}
        ui = self._ui
        self._extrasTip = ui.extrasButton.toolTip
        self._list(
            ui.methodSelector, {"auto": ("auto", "")} | {name: (name, one.summary) for name, one in METHODS.items()}
        )
        self.listRegistrations()
        self._storeChoice(ui.methodSelector, "method")
        self._storeChoice(ui.registrationSelector, "registration")
        panel.bindNode(ui.referenceSelector, "reference")
        panel.bindNode(ui.regionSelector, "region")
        panel.bind(ui.bestSpinBox, "value", "valueChanged(int)", "best")
        panel.bind(ui.jobsSpinBox, "value", "valueChanged(int)", "jobs")
        panel.bind(ui.trustCheckBox, "checked", "toggled(bool)", "trustImageGeometry")
        panel.bindPath(ui.namesPath, "names", isFolder=False)
        panel.onChange(ui.extrasButton, "clicked()", self._installExtras)

    def listRegistrations(self) -> None:
        entries = {name: (name, preset.summary) for name, preset in PRESETS.items()}
        for key, preset in elastixPresets().items():
            entries.setdefault(key, (f"SlicerElastix: {preset.getName()}", preset.getDescription()))
        self._list(self._ui.registrationSelector, entries)

    def parameters(self) -> dict[str, Any]:
        """The chosen method's parameters, as the engine takes them. A decimal comma is welcome."""
        settings = self._panel.settings
        values = settings.parameters.get(settings.method, {})
        for parameter in METHODS[settings.method].parameters if settings.method in METHODS else ():
            if parameter.type is float and not parameter.per_axis and parameter.name in values:
                values[parameter.name] = str(values[parameter.name]).replace(",", ".")
        return values

    def obstacle(self) -> str:
        settings = self._panel.settings
        if self._ui.registrationSelector.currentIndex < 0:
            return _("The registration preset {name} is not installed. Choose another under Advanced.").format(
                name=settings.registration
            )
        try:
            if settings.method != "auto":
                resolve(settings.method, self.parameters())
        except InputError as error:
            return _("Under Advanced, {problem}").format(problem=error)
        return ""

    def refresh(self) -> None:
        settings, ui = self._panel.settings, self._ui
        ui.methodSelector.currentIndex = ui.methodSelector.findData(settings.method)
        ui.registrationSelector.currentIndex = ui.registrationSelector.findData(settings.registration)
        method = METHODS.get(settings.method)
        automatic = _("What Train chose for this library, else {method}.").format(method=DEFAULT_METHOD)
        widgets.showText(ui.methodAdvice, method.when if method else automatic)
        if method and method.name not in self._forms:
            self._forms[method.name] = ParameterForm(self._panel, method)
            ui.parameterPages.layout().addWidget(self._forms[method.name].page)
        for name, form in self._forms.items():
            form.page.visible = name == settings.method
            form.refresh()
        ui.parameterPages.visible = method is not None
        ui.extrasStatus.text = _("installed") if extrasFolder().is_dir() else _("not installed")
        widgets.enable(ui.extrasButton, self._panel.run.busy(), self._extrasTip)

    def _storeChoice(self, box: Any, setting: str) -> None:
        panel = self._panel
        panel.onChange(box, "currentIndexChanged(int)", lambda: setattr(panel.settings, setting, widgets.choice(box)))

    @staticmethod
    def _list(box: Any, entries: dict[str, tuple[str, str]]) -> None:
        wasBlocked = box.blockSignals(True)
        widgets.setChoices(box, {key: text for key, (text, _tip) in entries.items()})
        for index, (_text, tip) in enumerate(entries.values()):
            box.setItemData(index, widgets.toolTip(tip), qt.Qt.ToolTipRole)
        box.blockSignals(wasBlocked)

    def _installExtras(self) -> None:
        question = _(
            "Download {packages} from the Python Package Index?\n\n"
            "They take about 500 MB in {folder}. Slicer's own packages stay as they are."
        ).format(packages=", ".join(PACKAGES), folder=extrasFolder())
        if slicer.util.confirmOkCancelDisplay(question):
            self._panel.run.start(self._panel.logic.installExtras)
