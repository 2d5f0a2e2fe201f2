"""The tools beside the main job: compare methods, evaluate, train and validate, and batch."""

from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, Any

import qt
from slicer.i18n import tr as _

from atlasfusion.fusion.table import METHODS
from MultiAtlasFusionLib import tables, views
from MultiAtlasFusionLib.panel import widgets
from MultiAtlasFusionLib.segmenting import Comparison

if TYPE_CHECKING:
    from MultiAtlasFusionLib.panel.panel import Panel


class ToolsSection:
    def __init__(self, panel: "Panel") -> None:
        self._panel, self._ui = panel, panel.ui
        ui = self._ui
        actions = {
            "compare": self._compare,
            "evaluate": self._evaluate,
            "train": self._train,
            "validate": self._validate,
            "batch": self._batch,
        }
        self._tips = {name: getattr(ui, name + "Button").toolTip for name in actions}
        self._comparisonTable = widgets.SortableTable(ui.comparisonTable)
        self._batchTable = widgets.SortableTable(ui.batchTable)
        self._shownChart: Any = None
        self._report = self._batchSummary = ""
        widgets.showText(ui.trainingSummary, "")
        self._showComparison(None)
        for method in METHODS.values():
            ui.comparedList.addItem(method.name)
            ui.comparedList.item(ui.comparedList.count - 1).setToolTip(widgets.toolTip(method.summary))

        panel.bindPath(ui.groupsPath, "groups", isFolder=False)
        panel.bindPath(ui.batchTargetsPath, "batchTargets", isFolder=True)
        panel.bindPath(ui.batchOutputPath, "batchOutput", isFolder=True)
        panel.bindNode(ui.evaluatedSelector, "evaluated")
        panel.bindNode(ui.truthSelector, "truth")
        panel.onChange(ui.comparedList, "itemChanged(QListWidgetItem*)", self._onTicked)
        panel.onChange(ui.reportButton, "clicked()", lambda: widgets.openFile(self._report))
        panel.onChange(ui.summaryButton, "clicked()", lambda: widgets.openFile(self._batchSummary))
        for name, act in actions.items():
            panel.onChange(getattr(ui, name + "Button"), "clicked()", act)

    def refresh(self) -> None:
        panel, ui, settings = self._panel, self._ui, self._panel.settings
        for index, name in enumerate(METHODS):
            ui.comparedList.item(index).setCheckState(widgets.checkState(name in settings.compared))
        ui.reportButton.enabled, ui.summaryButton.enabled = bool(self._report), bool(self._batchSummary)
        if settings.comparison is not self._shownChart:
            self._showComparison(settings.comparison)

        hasPair = settings.evaluated is not None and settings.truth is not None
        hasFolders = settings.batchTargets.strip() and settings.batchOutput.strip()
        notFolder = _("Choose a library folder.") if settings.fromScene else ""
        obstacles = {
            "compare": panel.run.obstacle() or ("" if len(self._compared()) > 1 else _("Tick at least two methods.")),
            "evaluate": panel.run.busy() or ("" if hasPair else _("Choose a segmentation and a reference.")),
            "train": panel.run.busy() or notFolder or panel.atlases.obstacle(),
            "batch": panel.run.obstacle(needsTarget=False) or ("" if hasFolders else _("Choose both folders.")),
        }
        obstacles["validate"] = obstacles["train"]
        for name, obstacle in obstacles.items():
            widgets.enable(getattr(ui, name + "Button"), obstacle, self._tips[name])

    def _compared(self) -> list[str]:
        return [name for name in METHODS if name in self._panel.settings.compared]

    def _onTicked(self) -> None:
        item = self._ui.comparedList.item
        self._panel.settings.compared = [
            name for n, name in enumerate(METHODS) if item(n).checkState() == qt.Qt.Checked
        ]

    def _compare(self) -> None:
        panel, settings = self._panel, self._panel.settings

        def onDone(comparison: Comparison) -> None:
            panel.settings.comparison = comparison.chart
            panel.result.select(next(iter(comparison.segmentations.values())))

        atlases, methods = panel.atlases.chosen(), self._compared()
        options: dict[str, Any] = {"reference": settings.reference, "region": settings.region, **settings.options()}
        panel.run.start(partial(panel.logic.compareMethods, settings.target, atlases, methods, **options), onDone)

    def _showComparison(self, chart: Any) -> None:
        self._shownChart = chart
        series = chart.GetNthPlotSeriesNode(0) if chart is not None else None
        table = series.GetTableNode() if series is not None else None
        widgets.showText(self._ui.comparisonTitle, chart.GetYAxisTitle() + ":" if table is not None else "")
        if table is None:
            self._comparisonTable.show([], {})
        else:
            self._comparisonTable.show(
                tables.rowsOf(table), {key: table.GetColumnTitle(key) for key in tables.columnsOf(table)}
            )

    def _evaluate(self) -> None:
        panel, segmentation = self._panel, self._panel.settings.evaluated

        def onDone(_table: Any) -> None:
            panel.result.select(segmentation)
            views.showResult(segmentation)

        panel.run.start(partial(panel.logic.evaluate, segmentation, panel.settings.truth), onDone)

    def _libraryOptions(self) -> dict[str, Any]:
        settings = self._panel.settings
        return settings.libraryOptions() | {"jobs": settings.jobs, "exclude": settings.excluded}

    def _train(self) -> None:
        panel = self._panel
        panel.run.start(partial(panel.logic.train, panel.settings.library, **self._libraryOptions()), self._showSummary)

    def _validate(self) -> None:
        panel, settings = self._panel, self._panel.settings
        if folder := qt.QFileDialog.getExistingDirectory(panel.widget, _("Choose a folder for the report"), ""):
            options = self._libraryOptions() | {"groups": settings.groups}
            panel.run.start(partial(panel.logic.validate, settings.library, folder, **options), self._showSummary)

    def _showSummary(self, outcome: dict[str, Any]) -> None:
        self._report = outcome.get("report", self._report)
        widgets.showText(self._ui.trainingSummary, "\n".join(outcome["summary"]))

    def _batch(self) -> None:
        panel, settings = self._panel, self._panel.settings
        inputs = settings.batchTargets, panel.atlases.chosen(), settings.batchOutput, settings.method
        options: dict[str, Any] = settings.options() | {"parameters": panel.advanced.parameters()}
        panel.run.start(partial(panel.logic.segmentFolder, *inputs, **options), self._showBatch)

    def _showBatch(self, outcome: dict[str, Any]) -> None:
        self._batchSummary = outcome["summary_html"]
        words = {"done": _("done"), "skipped": _("done before"), "failed": _("failed")}
        rows = [
            {
                "name": target["name"],
                "status": words[target["status"]],
                "message": target["message"] or "",
                "flag": target["message"] if target["status"] == "failed" else "",
            }
            for target in sorted(outcome["targets"], key=lambda target: target["status"] != "failed")
        ]
        self._batchTable.show(rows, {"name": _("Scan"), "status": _("Status"), "message": _("Message")})
        counts = Counter(words[target["status"]] for target in outcome["targets"])
        self._panel.run.announce(
            _("Batch: {counts}.").format(counts=", ".join(f"{n} {word}" for word, n in counts.items()))
        )
