"""The Result section: a segmentation's table, warnings and overlays, and the ways to go on with it."""

from functools import partial
from pathlib import Path

import qt
import slicer
from slicer.i18n import tr as _

from atlasfusion.fusion.table import METHODS
from MultiAtlasFusionLib import files_to_nodes, views
from MultiAtlasFusionLib.files_to_nodes import REFERENCE, Summary
from MultiAtlasFusionLib.libraries import sampleFolder
from MultiAtlasFusionLib.panel import widgets
from MultiAtlasFusionLib.panel.form import Form
from MultiAtlasFusionLib.panel.inputs import InputSection
from MultiAtlasFusionLib.settings import TARGET, Node, absolute


class ResultSection:
    """Shows the figures of one segmentation."""

    def __init__(self, form: Form, inputs: InputSection) -> None:
        self._form, self._ui, self._inputs = form, form.ui, inputs
        ui = self._ui
        self._notice = widgets.Notice(ui, "resultNotice")
        self._table = widgets.SortableTable(ui.resultTable, self._jump)
        self._tips = {name: getattr(ui, name).toolTip for name in ("addToLibraryButton", "overlayButton")}
        self._shown: object = None
        form.bindNode(ui.resultSelector, "result")
        form.onSelect(ui.resultSelector, lambda: None if self._node is None else views.showResult(self._node))
        form.onChange(ui.show3DButton, "clicked()", self._showIn3D)
        form.onChange(ui.editButton, "clicked()", lambda: views.openInSegmentEditor(self._node, self._scan()))
        form.onChange(ui.addToLibraryButton, "clicked()", self._addToLibrary)
        form.onChange(ui.exportButton, "clicked()", self._export)
        form.onChange(ui.overlaySelector, "currentIndexChanged(int)", self._onOverlayKind)
        form.onChange(ui.overlayButton, "clicked()", self._showOverlay)

    @property
    def _node(self) -> Node:
        return self._form.settings.result

    def select(self, segmentation: Node) -> None:
        """Show this segmentation's figures."""
        self._form.settings.result = segmentation
        self._ui.resultSection.collapsed = False

    def refresh(self) -> None:
        """Show the settings."""
        ui, node = self._ui, self._node
        summary = Summary.storedIn(node) if node is not None else Summary()
        table = self._form.logic.tableOf(node) if node is not None else None
        ui.resultSection.visible = node is not None or bool(views.results())
        if self._shown != (node, table):
            self._shown = (node, table)
            self._showFigures(summary, table)
        ui.show3DButton.enabled = ui.editButton.enabled = node is not None
        ui.show3DButton.checked = node is not None and views.isShownIn3D(node)
        ui.exportButton.enabled = table is not None
        busy = self._form.progress.busy()
        noScan = _("Its scan is not in the scene.") if node is None or self._scan() is None else ""
        widgets.enable(ui.addToLibraryButton, busy or noScan, self._tips["addToLibraryButton"])
        noKind = "" if widgets.choice(ui.overlaySelector) else _("Choose an overlay.")
        widgets.enable(ui.overlayButton, busy or noKind, self._tips["overlayButton"])

    def _showFigures(self, summary: Summary, table: Node) -> None:
        rows = files_to_nodes.rowsOf(table) if table is not None else []
        for row in rows:
            row["flag"] = _("Doubtful: look at this structure") if row.get("doubtful") else ""
        columns = set(files_to_nodes.columnsOf(table)) - {"label", "doubtful"} if table is not None else set()
        titles = {key: title for key, title in files_to_nodes.structureTitles().items() if key in columns}
        self._table.show(rows, {key: title.replace(" ", "\n", 1) for key, title in titles.items()})
        self._notice.show(summary.warnings)
        origin = _("Method: {method}. Atlases: {count}.").format(method=summary.method, count=len(summary.atlases))
        widgets.showText(self._ui.resultOrigin, origin if summary.method else "")

        kinds = {"": _("None")}
        if summary.method and (summary.method not in METHODS or METHODS[summary.method].has_posteriors):
            kinds |= {"uncertainty": _("Uncertainty"), "posterior": _("Posterior of")}
        if self._node is not None and self._node.GetNodeReference(REFERENCE) is not None:
            kinds["disagreement"] = _("Disagreement")
        if summary.method:
            kinds["atlas"] = _("Warped atlas")
        widgets.setChoices(self._ui.overlaySelector, kinds)
        self._ui.overlaySelector.currentIndex = 0
        self._listOverlayItems(summary)

    def _listOverlayItems(self, summary: Summary) -> None:
        items = {
            "posterior": {str(label): name for label, name, _volume in summary.structures},
            "atlas": {name: name for name in summary.atlases},
        }.get(widgets.choice(self._ui.overlaySelector), {})
        widgets.setChoices(self._ui.overlayItemSelector, items)
        self._ui.overlayItemSelector.visible = bool(items)

    def _onOverlayKind(self) -> None:
        views.showOverlay(None)
        self._listOverlayItems(Summary.storedIn(self._node))
        self._form.refresh()

    def _showOverlay(self) -> None:
        kind, name = widgets.choice(self._ui.overlaySelector), widgets.choice(self._ui.overlayItemSelector)
        item = int(name) if kind == "posterior" and name else name or None
        self._form.progress.start(partial(self._form.logic.showOverlay, self._node, kind, item))

    def _scan(self) -> Node:
        """A result belongs to its target, any other segmentation to the volume that it was drawn on."""
        node = self._node
        return node.GetNodeReference(TARGET) or node.GetNodeReference(node.GetReferenceImageGeometryReferenceRole())

    def _jump(self, row: widgets.Row) -> None:
        # A structure that was missed is only in the reference.
        source = self._node if row["volume_mm3"] else self._node.GetNodeReference(REFERENCE)
        views.jumpTo(source, row["name"], row["label"])

    def _showIn3D(self) -> None:
        with slicer.util.WaitCursor():
            views.showIn3D(self._node, self._ui.show3DButton.checked)

    def _addToLibrary(self) -> None:
        form = self._form
        library = form.settings.library and str(absolute(form.settings.library))
        # The sample library is synthetic, and lies in a cache that Slicer may empty.
        isOwn = bool(library) and not Path(library).is_relative_to(sampleFolder())
        title = _("Choose the library, or an empty folder to start one")
        folder = qt.QFileDialog.getExistingDirectory(form.widget, title, library if isOwn else "")

        def onDone(name: str) -> None:
            form.progress.announce(_("Added to {folder} as {name}.").format(folder=folder, name=name))
            self._inputs.checkAgain()

        if folder:
            form.progress.start(partial(form.logic.addToLibrary, self._scan(), self._node, folder), onDone)

    def _export(self) -> None:
        table = self._form.logic.tableOf(self._node)
        path = qt.QFileDialog.getSaveFileName(self._form.widget, _("Export the table"), "structures.csv", "CSV (*.csv)")

        def save() -> None:
            files_to_nodes.exportCsv(table, Path(path))
            self._form.progress.announce(_("Saved the table as {path}.").format(path=path))

        if path:
            self._form.progress.attempt(save)
