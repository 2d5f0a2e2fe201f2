"""The form of a method's parameters, made from its entry in the method table."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import qt
from atlasfusion.fusion.parameters import Method, Parameter
from slicer.i18n import tr as _

from MultiAtlasFusionLib.panel.widgets import toolTip

if TYPE_CHECKING:
    from MultiAtlasFusionLib.panel.panel import Panel


class ParameterForm:
    """The settings keep only what differs from the defaults, so a saved scene follows later, better defaults."""

    def __init__(self, panel: "Panel", method: Method) -> None:
        self._panel, self._method = panel, method
        self._shows: list[Callable[[], None]] = []
        self.page = qt.QWidget()
        layout = qt.QFormLayout(self.page)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.fieldGrowthPolicy = qt.QFormLayout.AllNonFixedFieldsGrow
        for parameter in method.parameters:
            layout.addRow(parameter.name.replace("_", " ") + ":", self._editor(parameter))

    def refresh(self) -> None:
        for show in self._shows:
            show()

    def _editor(self, parameter: Parameter) -> Any:
        if parameter.choices:
            editor, field, signal = qt.QComboBox(), "currentText", "currentIndexChanged(int)"
            editor.addItems(list(parameter.choices))
            default = parameter.default
        elif parameter.type is bool:
            editor, field, signal, default = qt.QCheckBox(), "checked", "toggled(bool)", parameter.default
        else:
            # Text, as on the command line: a number may be off, or one an axis, or of any magnitude.
            editor, field, signal, default = qt.QLineEdit(), "text", "textChanged(QString)", ""
            editor.placeholderText = _("off") if parameter.default is None else str(parameter.default)
        editor.objectName = f"{self._method.name}.{parameter.name}"
        editor.toolTip = toolTip(f"{parameter.help} ({parameter.allowed})")

        def show() -> None:
            stored = self._stored().get(parameter.name, default)
            if getattr(editor, field) != stored:
                setattr(editor, field, stored)

        def store() -> None:
            value = getattr(editor, field)
            values = self._stored() | {parameter.name: value}
            if value == default:
                del values[parameter.name]
            self._panel.settings.parameters |= {self._method.name: values}

        self._shows.append(show)
        self._panel.onChange(editor, signal, store)
        return editor

    def _stored(self) -> dict[str, Any]:
        return self._panel.settings.parameters.get(self._method.name, {})
