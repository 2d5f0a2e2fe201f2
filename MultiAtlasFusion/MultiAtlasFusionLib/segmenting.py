"""From a request to its nodes: segment, compare methods, run a batch, evaluate, and make overlays.

Each job writes nodes to files, runs the engine, and reads the files back as nodes. For an overlay the engine runs
again: its cache holds the registrations, so that costs only the fusion, while a plain run pays nothing for overlays
and no copy of a scan waits in a temporary folder.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from slicer.i18n import tr as _

from atlasfusion.errors import InputError
from atlasfusion.structures import Structure
from MultiAtlasFusionLib import views
from MultiAtlasFusionLib.files_to_nodes import (
    REFERENCE,
    TABLE,
    Summary,
    addComparison,
    addSegmentation,
    addStructureTable,
    addVolume,
)
from MultiAtlasFusionLib.job import Steps, progressEvent
from MultiAtlasFusionLib.run_engine import Workspace
from MultiAtlasFusionLib.settings import Atlases, Node, Options, Request, setReference


class Comparison(NamedTuple):
    """`segmentations` has a node for each method; `table` and `chart` set their figures side by side."""

    segmentations: dict[str, Node]
    table: Node
    chart: Node


def stageInputs(workspace: Workspace, request: Request, reference: Node = None) -> Steps:
    """Write the request's nodes, and return the start of a `segment` command on them."""
    arguments = ["segment", workspace.scan(request.target)]
    if request.region is not None:
        arguments.append(f"--region={workspace.region(request.region)}")
    if reference is not None:
        arguments.append(f"--reference={workspace.labels(reference)}")
    library = yield from workspace.library(request.atlases)
    return [*arguments, f"--atlases={library}"]


def segment(workspace: Workspace, request: Request, reference: Node) -> Steps:
    """Segment the request's target; return the segmentation node."""
    command = yield from stageInputs(workspace, request, reference)
    path = workspace.folder / "result.seg.nrrd"
    printed = yield from workspace.engine(*command, "-o", path, *request.options.segmentArguments())
    name = _("{scan} segmentation").format(scan=request.target.GetName())
    result = _addResult(path, name, printed, request, reference)
    views.showResult(result)
    return result


def compareMethods(workspace: Workspace, request: Request, methods: Sequence[str], reference: Node) -> Steps:
    """The engine's cache makes every method after the first cost only its fusion."""
    command = yield from stageInputs(workspace, request, reference)
    runs = {}
    for number, method in enumerate(methods):
        yield progressEvent(_("Comparing"), method, number, len(methods))
        options, path = replace(request.options, method=method), workspace.folder / f"result-{number}.seg.nrrd"
        printed = yield from workspace.engine(*command, "-o", path, *options.segmentArguments())
        runs[method] = (path, f"{request.target.GetName()} {method}", printed, replace(request, options=options))

    # Nodes come last, so that cancelling leaves none.
    segmentations = {method: _addResult(*run, reference) for method, run in runs.items()}
    name = _("{scan} by method").format(scan=request.target.GetName())
    table, chart = addComparison({method: run[2]["structures"] for method, run in runs.items()}, name)
    views.showResult(segmentations[methods[0]])
    views.showComparison(table, chart)
    return Comparison(segmentations, table, chart)


def segmentFolder(workspace: Workspace, targets: Path, atlases: Atlases, output: Path, options: Options) -> Steps:
    """Segment a folder of scans into another; return what the engine says of each. No node is added."""
    library = yield from workspace.library(atlases)
    arguments = ["segment", targets, f"--atlases={library}", "-o", output, *options.segmentArguments()]
    return (yield from workspace.engine(*arguments))


def evaluate(workspace: Workspace, segmentation: Node, reference: Node) -> Steps:
    """Measure a segmentation against a reference; return its table node."""
    printed = yield from workspace.engine("evaluate", workspace.labels(segmentation), workspace.labels(reference))
    return _attachTable(segmentation, printed, reference)


def _addResult(path: Path, name: str, printed: dict[str, Any], request: Request, reference: Node) -> Node:
    result = addSegmentation(path, name, request.target)
    request.storeIn(result)
    Summary.of(printed).storeIn(result)
    _attachTable(result, printed, reference)
    return result


def _attachTable(segmentation: Node, printed: dict[str, Any], reference: Node) -> Node:
    table = addStructureTable(
        printed["structures"], _("{segmentation} table").format(segmentation=segmentation.GetName())
    )
    setReference(segmentation, TABLE, table)
    setReference(segmentation, REFERENCE, reference)
    return table


_MADE = "MultiAtlasFusion.Overlay.{kind}.{item}"


def overlay(workspace: Workspace, result: Node, kind: str, item: str | int | None) -> Steps:
    """Show the overlay, and make it first unless the scene has it."""
    if kind not in _MAKERS:
        raise InputError(kind, _("there is no such overlay"), _("Choose from {names}").format(names=", ".join(_MAKERS)))
    role = _MADE.format(kind=kind, item=str(item).encode().hex())  # A saved scene cannot hold every character here.
    node = result.GetNodeReference(role)
    if node is not None and kind == "disagreement":  # It follows the user's corrections.
        node.GetScene().RemoveNode(node)
        node = None
    if node is None:
        node = yield from _MAKERS[kind](workspace, result, item)
        setReference(node, views.OVERLAY_OF, result)
        setReference(result, role, node)
    views.showOverlay(node)
    return node


def _uncertainty(workspace: Workspace, result: Node, _item: Any) -> Steps:
    path = workspace.folder / "uncertainty.nrrd"
    yield from _runAgain(workspace, result, f"--uncertainty={path}")
    return _addProbabilities(path, _("{result} uncertainty").format(result=result.GetName()))


def _posterior(workspace: Workspace, result: Node, structure: Any) -> Steps:
    names = {label: name for label, name, _volume in Summary.storedIn(result).structures}
    label = next((label for label, name in names.items() if structure in (label, name)), None)
    if label is None:
        raise InputError(structure, _("the result has no such structure"), _("Give a name or a label from its table"))
    folder = workspace.folder / "posteriors"
    yield from _runAgain(workspace, result, f"--posteriors={folder}", f"--posterior-of={label}")
    name = _("{result} posterior of {structure}").format(result=result.GetName(), structure=names[label])
    return _addProbabilities(folder / f"posterior_{label}.nrrd", name)


def _warpedAtlas(workspace: Workspace, result: Node, atlas: Any) -> Steps:
    from atlasfusion.io.labels import read_labels, write_labels
    from atlasfusion.io.text_tables import read_rows

    folder = workspace.folder / "warped"
    yield from _runAgain(workspace, result, f"--export={folder}")
    files = {row.cells[2]: row.cells[:2] for row in read_rows(folder / "atlases.csv")[1:]}
    if atlas not in files:
        remedy = _("Choose from {names}").format(names=", ".join(files))
        raise InputError(atlas, _("the result was made without such an atlas"), remedy)
    scanFile, labelsFile = files[atlas]
    path = workspace.folder / "atlas.seg.nrrd"
    warped = read_labels(folder / labelsFile)
    write_labels(warped.image, path, warped.structures, None)

    scan = addVolume(folder / scanFile, _("{atlas} warped").format(atlas=atlas))
    labels = addSegmentation(path, _("{atlas} warped labels").format(atlas=atlas), scan)
    labels.GetDisplayNode().SetVisibility2DFill(False)
    setReference(labels, views.OVERLAY_OF, result)
    setReference(scan, views.OVERLAY_LABELS, labels)
    return scan


def _disagreement(workspace: Workspace, result: Node, _item: Any) -> Steps:
    import SimpleITK as sitk

    from atlasfusion.grid import Grid
    from atlasfusion.io.label_maps import place_on
    from atlasfusion.io.labels import read_labels, write_labels
    from atlasfusion.library.matching import unify

    reference = result.GetNodeReference(REFERENCE)
    if reference is None:
        raise InputError(result.GetName(), _("it has no reference"), _("Evaluate it against one first"))
    yield None
    sides, _structures = unify([read_labels(workspace.labels(node)) for node in (result, reference)])
    grid = Grid.of(sides[0])
    found, true = (sitk.GetArrayFromImage(place_on(side, grid)) for side in sides)
    kinds = (
        Structure(1, _("Missed"), (0.2, 0.5, 1.0)),
        Structure(2, _("Extra"), (1.0, 0.25, 0.2)),
        Structure(3, _("Another structure"), (1.0, 0.9, 0.1)),
    )
    codes = np.select([found == true, found == 0, true == 0], np.arange(3, dtype=np.uint8), np.uint8(3))
    path = workspace.folder / "disagreement.seg.nrrd"
    write_labels(grid.image(codes), path, {kind.label: kind for kind in kinds}, None)
    node = addSegmentation(path, _("{result} disagreement").format(result=result.GetName()))
    node.GetDisplayNode().SetOpacity2DFill(1.0)
    return node


_MAKERS: dict[str, Callable[[Workspace, Node, Any], Steps]] = {
    "uncertainty": _uncertainty,
    "posterior": _posterior,
    "disagreement": _disagreement,
    "atlas": _warpedAtlas,
}


def _runAgain(workspace: Workspace, result: Node, *outputs: str) -> Steps:
    request = Request.storedIn(result)
    command = yield from stageInputs(workspace, request)
    command += ["-o", workspace.folder / "again.seg.nrrd", *request.options.segmentArguments(), *outputs]
    printed = yield from workspace.engine(*command)
    if Summary.of(printed).volumes() != Summary.storedIn(result).volumes():
        message = _("The scan or the atlases have changed since {result} was made. The overlay shows them as they are.")
        yield {"event": "warning", "message": message.format(result=result.GetName())}


def _addProbabilities(path: Path, name: str) -> Node:
    volume = addVolume(path, name)
    display = volume.GetDisplayNode()
    display.SetAndObserveColorNodeID("vtkMRMLColorTableNodeIron")
    display.SetAutoWindowLevel(False)
    display.SetWindowLevelMinMax(0, 1)
    display.SetThreshold(0.01, 1)
    display.SetApplyThreshold(True)
    return volume
