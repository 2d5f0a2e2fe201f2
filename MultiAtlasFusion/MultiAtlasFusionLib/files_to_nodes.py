"""After a run: the engine's files and figures as segmentation, volume, table and chart nodes.

The nodes lie in world coordinates, and keep no tie to the temporary files. A table's columns are named as in the
engine's JSON, and titled for people.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import slicer
import vtk
from slicer.i18n import tr as _

from atlasfusion.errors import RunError
from atlasfusion.io.atomic import check_output
from atlasfusion.structures import Structure
from MultiAtlasFusionLib.nodes_to_files import IJK_TO_KJI, RAS_TO_LPS
from MultiAtlasFusionLib.settings import Node

# Names of a result's attributes and references. Saved scenes hold them.
TABLE, REFERENCE = "MultiAtlasFusion.Table", "MultiAtlasFusion.Reference"
_SUMMARY = "MultiAtlasFusion.Summary"


def addNode(className: str, name: str) -> Node:
    """Add a node under a name that no other has."""
    return slicer.mrmlScene.AddNewNodeByClass(className, slicer.mrmlScene.GenerateUniqueName(name))


def addSegmentation(path: Path, name: str, scan: Node = None) -> Node:
    """`scan` becomes the segmentation's source volume in Segment Editor."""
    node = addNode("vtkMRMLSegmentationNode", name)
    storage = slicer.vtkMRMLSegmentationStorageNode()
    storage.SetFileName(str(path))
    if not storage.ReadData(node):
        slicer.mrmlScene.RemoveNode(node)
        raise RunError(name, _("Slicer could not read the engine's file"), _("See Slicer's error log"))
    node.CreateDefaultDisplayNodes()
    node.GetSegmentation().Modified()
    if scan is not None and scan.GetScene():
        node.SetNodeReferenceID(node.GetReferenceImageGeometryReferenceRole(), scan.GetID())
    return node


def addVolume(path: Path, name: str) -> Node:
    """Read an image file as a scalar volume."""
    import SimpleITK as sitk

    from atlasfusion.grid import Grid
    from atlasfusion.io.images import read_image

    image = read_image(path)
    if image.GetDimension() == 2:
        image = sitk.JoinSeries([image])
    ijkToRas = RAS_TO_LPS @ Grid.of(image).matrix @ IJK_TO_KJI
    return slicer.util.addVolumeFromArray(
        sitk.GetArrayFromImage(image), ijkToRas, slicer.mrmlScene.GenerateUniqueName(name)
    )


@dataclass(frozen=True)
class Summary:
    """What a result keeps of its run. `structures` holds the label, name and volume of those that were found."""

    method: str = ""
    atlases: list[str] = field(default_factory=list)
    structures: list[list[Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, printed: dict[str, Any]) -> "Summary":
        """The summary of what `atlasfusion segment --json` printed."""
        found = [[row["label"], row["name"], row["volume_mm3"]] for row in printed["structures"] if row["volume_mm3"]]
        return cls(printed["method"], printed["record"]["atlases"], found, printed["warnings"])

    @classmethod
    def storedIn(cls, result: Node) -> "Summary":
        """The summary on a result; an empty one on any other segmentation."""
        stored = json.loads(result.GetAttribute(_SUMMARY) or "{}")
        return cls(**{one.name: stored[one.name] for one in fields(cls) if one.name in stored})

    def storeIn(self, result: Node) -> None:
        """Record the summary on its result, as an attribute."""
        result.SetAttribute(_SUMMARY, json.dumps(asdict(self)))

    def volumes(self) -> dict[int, float]:
        """The volume in mm³ of each label."""
        return {label: round(volume, 3) for label, _name, volume in self.structures}


Row = Mapping[str, Any]

_ARRAY_TYPES = {"name": vtk.vtkStringArray, "label": vtk.vtkIntArray, "doubtful": vtk.vtkIntArray}
_ROOM_FOR_LEGEND = 1.45
_LONGEST_AXIS_TITLE = 45


def structureTitles() -> dict[str, str]:
    """The columns that a table of structures may have, in order, and their titles."""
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
    """The names of a table's columns."""
    return [tableNode.GetColumnName(index) for index in range(tableNode.GetNumberOfColumns())]


def rowsOf(tableNode: Node) -> list[dict[str, Any]]:
    """A table's rows as dictionaries. None stands for what is undefined."""
    arrays = {key: tableNode.GetTable().GetColumnByName(key) for key in columnsOf(tableNode)}

    def cell(key: str, index: int) -> Any:
        value = arrays[key].GetValue(index)
        return None if isinstance(value, float) and math.isnan(value) else value

    return [{key: cell(key, index) for key in arrays} for index in range(tableNode.GetNumberOfRows())]


def exportCsv(tableNode: Node, path: Path) -> None:
    """Write a table as a CSV file, in which names stay text."""
    from atlasfusion.io.text_tables import write_csv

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
