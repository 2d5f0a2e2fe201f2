"""The engine's figures as table and chart nodes. Columns are named as in its JSON, and titled for people."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import slicer
import vtk
from slicer.i18n import tr as _

from atlasfusion.io.atomic import check_output
from atlasfusion.structures import Structure
from MultiAtlasFusionLib.request import Node
from MultiAtlasFusionLib.results import addNode

Row = Mapping[str, Any]

_ARRAY_TYPES = {"name": vtk.vtkStringArray, "label": vtk.vtkIntArray, "doubtful": vtk.vtkIntArray}
_ROOM_FOR_LEGEND = 1.45
_LONGEST_AXIS_TITLE = 45


def structureTitles() -> dict[str, str]:
    return {
        "name": _("Structure"),
        "label": _("Label"),
        "volume_mm3": _("Volume (mm³)"),
        "dice": _("Dice"),
        "masd_mm": _("MASD (mm)"),
        "hd95_mm": _("HD95 (mm)"),
        "estimated_dice": _("Estimated Dice"),
        "doubtful": _("Doubtful"),
    }


def addStructureTable(rows: Sequence[Row], name: str) -> Node:
    """Columns that no row has are left out."""
    present = {"name", "label", "volume_mm3"}.union(*rows)
    return _addTable(rows, {key: title for key, title in structureTitles().items() if key in present}, name)


def addComparison(rowsOfMethod: Mapping[str, Sequence[Row]], name: str) -> tuple[Node, Node]:
    """A table and a bar chart of each method's Dice or, without a reference, its volumes."""
    measure = "dice" if any("dice" in row for rows in rowsOfMethod.values() for row in rows) else "volume_mm3"
    merged: dict[tuple[int, str], dict[str, Any]] = {}
    for method, rows in rowsOfMethod.items():
        for row in rows:
            merged.setdefault((row["label"], row["name"]), {"name": row["name"]})[method] = row.get(measure)
    titles = {"name": structureTitles()["name"]} | {method: method for method in rowsOfMethod}
    table = _addTable([merged[key] for key in sorted(merged)], titles, name)

    chart = addNode("vtkMRMLPlotChartNode", name)
    chart.SetTitle(name)
    chart.SetYAxisTitle(structureTitles()[measure])
    chart.SetXAxisTitle(_keyToBars([row["name"] for row in rowsOf(table)]))
    # Left to itself, the view cuts off a lone structure's first bar, and lays the legend over the last ones.
    chart.SetXAxisRangeAuto(False)
    chart.SetXAxisRange(-0.5, len(merged) * _ROOM_FOR_LEGEND - 0.5)
    for number, method in enumerate(rowsOfMethod, 1):
        series = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLPlotSeriesNode", method)
        series.SetPlotType(series.PlotTypeBar)
        series.SetAndObserveTableNodeID(table.GetID())
        series.SetLabelColumnName("name")
        series.SetYColumnName(method)
        series.SetColor(*Structure.unnamed(number).color)
        chart.AddAndObservePlotSeriesNodeID(series.GetID())
    return table, chart


def _keyToBars(names: Sequence[str]) -> str:
    """Slicer's plot view numbers the bars from 0, and cannot write names under them."""
    key = ", ".join(f"{number}: {name}" for number, name in enumerate(names))
    return key if len(key) <= _LONGEST_AXIS_TITLE else _("Structures (point at a bar for its name)")


def columnsOf(tableNode: Node) -> list[str]:
    return [tableNode.GetColumnName(index) for index in range(tableNode.GetNumberOfColumns())]


def rowsOf(tableNode: Node) -> list[dict[str, Any]]:
    """None stands for what is undefined."""
    arrays = {key: tableNode.GetTable().GetColumnByName(key) for key in columnsOf(tableNode)}

    def cell(key: str, index: int) -> Any:
        value = arrays[key].GetValue(index)
        return None if isinstance(value, float) and math.isnan(value) else value

    return [{key: cell(key, index) for key in arrays} for index in range(tableNode.GetNumberOfRows())]


def exportCsv(tableNode: Node, path: Path) -> None:
    from atlasfusion.io.sheets import write_csv

    check_output(path)
    write_csv(path, columnsOf(tableNode), [list(row.values()) for row in rowsOf(tableNode)])


def _addTable(rows: Sequence[Row], titles: Mapping[str, str], name: str) -> Node:
    node = addNode("vtkMRMLTableNode", name)
    for key, title in titles.items():
        array = _ARRAY_TYPES.get(key, vtk.vtkDoubleArray)()
        array.SetName(key)
        undefined = 0 if key in _ARRAY_TYPES else math.nan
        for row in rows:
            array.InsertNextValue(undefined if row.get(key) is None else row[key])
        node.GetTable().AddColumn(array)
        node.SetColumnTitle(key, title)
    node.SetUseColumnTitleAsColumnHeader(True)
    node.SetLocked(True)
    return node
