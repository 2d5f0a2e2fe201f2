"""The steps of segmenting, comparing and evaluating."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from slicer.i18n import tr as _

from MultiAtlasFusionLib import views
from MultiAtlasFusionLib.job import Steps, progressEvent
from MultiAtlasFusionLib.request import Atlases, Node, Options, Request, refer
from MultiAtlasFusionLib.results import REFERENCE, TABLE, Summary, addSegmentation
from MultiAtlasFusionLib.tables import addComparison, addStructureTable
from MultiAtlasFusionLib.workspace import Workspace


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
    command = yield from stageInputs(workspace, request, reference)
    path = workspace.folder / "result.seg.nrrd"
    outcome = yield from workspace.engine(*command, "-o", path, *request.options.segmentArguments())
    name = _("{scan} segmentation").format(scan=request.target.GetName())
    result = _addResult(path, name, outcome, request, reference)
    views.showResult(result)
    return result


def compareMethods(workspace: Workspace, request: Request, methods: Sequence[str], reference: Node) -> Steps:
    """The engine's cache makes every method after the first cost only its fusion."""
    command = yield from stageInputs(workspace, request, reference)
    runs = {}
    for number, method in enumerate(methods):
        yield progressEvent(_("Comparing"), method, number, len(methods))
        options, path = replace(request.options, method=method), workspace.folder / f"result-{number}.seg.nrrd"
        outcome = yield from workspace.engine(*command, "-o", path, *options.segmentArguments())
        runs[method] = (path, f"{request.target.GetName()} {method}", outcome, replace(request, options=options))

    # Nodes come last, so that cancelling leaves none.
    segmentations = {method: _addResult(*run, reference) for method, run in runs.items()}
    name = _("{scan} by method").format(scan=request.target.GetName())
    table, chart = addComparison({method: run[2]["structures"] for method, run in runs.items()}, name)
    views.showResult(segmentations[methods[0]])
    views.showComparison(table, chart)
    return Comparison(segmentations, table, chart)


def segmentFolder(workspace: Workspace, targets: Path, atlases: Atlases, output: Path, options: Options) -> Steps:
    library = yield from workspace.library(atlases)
    arguments = ["segment", targets, f"--atlases={library}", "-o", output, *options.segmentArguments()]
    return (yield from workspace.engine(*arguments))


def evaluate(workspace: Workspace, segmentation: Node, reference: Node) -> Steps:
    outcome = yield from workspace.engine("evaluate", workspace.labels(segmentation), workspace.labels(reference))
    return _attachTable(segmentation, outcome, reference)


def _addResult(path: Path, name: str, outcome: dict[str, Any], request: Request, reference: Node) -> Node:
    result = addSegmentation(path, name, request.target)
    request.storeIn(result)
    Summary.of(outcome).storeIn(result)
    _attachTable(result, outcome, reference)
    return result


def _attachTable(segmentation: Node, outcome: dict[str, Any], reference: Node) -> Node:
    table = addStructureTable(
        outcome["structures"], _("{segmentation} table").format(segmentation=segmentation.GetName())
    )
    refer(segmentation, TABLE, table)
    refer(segmentation, REFERENCE, reference)
    return table
