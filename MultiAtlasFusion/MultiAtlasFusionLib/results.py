"""The engine's files as nodes. They lie in world coordinates, and keep no tie to the temporary files."""

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import slicer
from slicer.i18n import tr as _

from atlasfusion.errors import RunError
from MultiAtlasFusionLib.export import IJK_TO_KJI, RAS_TO_LPS
from MultiAtlasFusionLib.request import Node

# Names of a result's attributes and references. Saved scenes hold them.
TABLE, REFERENCE = "MultiAtlasFusion.Table", "MultiAtlasFusion.Reference"
_SUMMARY = "MultiAtlasFusion.Summary"


def addNode(className: str, name: str) -> Node:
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
    def of(cls, outcome: dict[str, Any]) -> "Summary":
        found = [[row["label"], row["name"], row["volume_mm3"]] for row in outcome["structures"] if row["volume_mm3"]]
        return cls(outcome["method"], outcome["record"]["atlases"], found, outcome["warnings"])

    @classmethod
    def storedIn(cls, result: Node) -> "Summary":
        stored = json.loads(result.GetAttribute(_SUMMARY) or "{}")
        return cls(**{one.name: stored[one.name] for one in fields(cls) if one.name in stored})

    def storeIn(self, result: Node) -> None:
        result.SetAttribute(_SUMMARY, json.dumps(asdict(self)))

    def volumes(self) -> dict[int, float]:
        return {label: round(volume, 3) for label, _name, volume in self.structures}
