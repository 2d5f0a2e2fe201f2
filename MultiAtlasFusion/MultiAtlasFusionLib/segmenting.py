"""From a request to its nodes: segment, compare methods, run a batch, evaluate, and make overlays.

Each job writes nodes to files, runs the engine, and reads the files back as nodes. For an overlay the engine runs
again: its cache holds the registrations, so that costs only the fusion, while a plain run pays nothing for overlays
and no copy of a scan waits in a temporary folder.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from slicer.i18n import tr as _

from atlasfusion.errors import InputError
from atlasfusion.library.answers import store_answer
from MultiAtlasFusionLib import known_slices, tables, views
from MultiAtlasFusionLib.files_to_nodes import (
    SUMMARY,
    Summary,
    addSegmentation,
    placeBeside,
    readVolume,
    removeDependents,
    removeNode,
)
from MultiAtlasFusionLib.job import Steps, progressEvent, warningEvent
from MultiAtlasFusionLib.known_slices import Baseline, Snapshot
from MultiAtlasFusionLib.run_engine import Workspace
from MultiAtlasFusionLib.scan_files import checkScan
from MultiAtlasFusionLib.settings import (
    OVERLAY_LABELS,
    OVERLAY_OF,
    REFERENCE,
    REQUEST,
    TABLE,
    Atlases,
    Node,
    Options,
    Request,
    answersOf,
    requireNode,
    scanOf,
    setReference,
)
from MultiAtlasFusionLib.tables import SegmentSize, areSame, segmentSizes

MayShow = Callable[[Node], bool]  # Asked at the end of a job: may the views switch to this scan?

_OVERLAY_ROLE = "MultiAtlasFusion.Overlay.{kind}.{item}"


class Comparison(NamedTuple):
    """`segmentations` has a node for each method; `table` and `chart` set their figures side by side."""

    segmentations: dict[str, Node]
    table: Node
    chart: Node


class Output(NamedTuple):
    """A segmentation `node` to reuse, and the `sizes` of its segments when the user agreed to that."""

    node: Node
    sizes: list[SegmentSize]


def segment(workspace: Workspace, request: Request, reference: Node, output: Output | None, mayShow: MayShow) -> Steps:
    """Segment the request's target into a new node, or into `output`; return that node."""
    referenceSizes = segmentSizes(reference)
    command = yield from _writeInputs(workspace, request, reference)
    path = workspace.folder / "result.seg.nrrd"
    printed = yield from workspace.engine(*command, "-o", path, *request.options.segmentArguments())
    node = yield from _unlessChanged(output)
    printed["warnings"][:0] = workspace.warnings
    name = _("{scan} segmentation").format(scan=request.target.GetName())
    result = _addResult(path, name, printed, request, reference, referenceSizes, node)
    if mayShow(request.target):
        views.showResult(result)
    return result


def followCorrections(workspace: Workspace, request: Request, result: Node, mayShow: MayShow) -> Steps:
    """Keep the slices of `result` that were corrected, now or before, and segment the rest again; return its node."""
    baseline, output = Baseline.storedIn(result), Output(result, segmentSizes(result))
    reference = result.GetNodeReference(REFERENCE)
    known, path = workspace.folder / "known.seg.nrrd", workspace.folder / "result.seg.nrrd"
    yield progressEvent(_("Finding the corrected slices"))
    before = Snapshot.of(result, (REQUEST, SUMMARY))
    corrected = yield from workspace.labels(result)
    arguments = baseline.write(workspace.folder), corrected, json.dumps(baseline.known), known
    found = yield from workspace.task("correction_tasks.correctedSlices", *arguments)
    if not found["differs"]:
        raise InputError(result.GetName(), _("it has no new corrections"), _("Correct a slice in Segment Editor first"))
    if not result.GetAttribute(REQUEST):  # A batch's result keeps the structures that the batch chose.
        request = replace(request, options=replace(request.options, structures=found["structures"]))
    command = yield from _writeInputs(workspace, request)
    command += ["-o", path, *request.options.segmentArguments(), *known_slices.arguments(known, found["known"])]
    printed = yield from workspace.engine(*command)
    printed["warnings"][:0] = workspace.warnings
    followed = Baseline.of(path, found["known"])
    if found["added"]:
        yield from workspace.task("correction_tasks.addSegments", path, corrected, json.dumps(found["added"]), path)

    node = yield from _unlessChanged(output)
    name = _("{scan} segmentation").format(scan=request.target.GetName())
    hadSurfaces = views.isShownIn3D(result)
    node = _addResult(path, name, printed, request, reference, [], node)
    followed.storeIn(node)
    # The estimated Dice is that of a run without corrections.
    tables.resetTable(node)
    if node is result:
        known_slices.remember(node, before)
    if mayShow(request.target):
        views.showResult(node)
    if hadSurfaces:
        yield from views.showIn3D(node, resetViews=False)
    return node


def undoFollowing(result: Node, replaceEdits: bool) -> None:
    """Bring back the segmentation as it was before it last followed its corrections."""
    if not known_slices.canUndo(result):
        raise InputError(result.GetName(), _("there is nothing to undo"), _("Undo lasts until Slicer is closed"))
    if not replaceEdits and isChanged(result):
        raise InputError(result.GetName(), _("it was corrected again since"), _("Give replaceEdits=True to lose that"))
    reference = result.GetNodeReference(REFERENCE)
    removeDependents(result)
    known_slices.undo(result)
    tables.addStructureTable(result, reference)
    tables.resetTable(result)


def _unlessChanged(output: Output | None) -> Steps:
    """The node to reuse; None if there is none, or the user has worked on it during the run."""
    if output and not (output.node.GetScene() and areSame(output.sizes, segmentSizes(output.node))):
        message = _("{output} was changed during the run, so the result is in a new segmentation.")
        yield warningEvent(message.format(output=output.node.GetName()))
        return None
    return output and output.node


def compareMethods(
    workspace: Workspace, request: Request, methods: Sequence[str], reference: Node, mayShow: MayShow
) -> Steps:
    """Return a `Comparison`. The engine's cache makes every method after the first cost only its fusion."""
    referenceSizes = segmentSizes(reference)
    command = yield from _writeInputs(workspace, request, reference)
    runs = {}
    for number, method in enumerate(methods):
        yield progressEvent(_("Comparing"), method, number, len(methods))
        options, path = replace(request.options, method=method), workspace.folder / f"result-{number}.seg.nrrd"
        printed = yield from workspace.engine(*command, "-o", path, *options.segmentArguments())
        printed["warnings"][:0] = workspace.warnings
        runs[method] = (path, f"{request.target.GetName()} {method}", printed, replace(request, options=options))

    # Nodes come last, so that cancelling leaves none.
    nodes = {method: _addResult(*run, reference, referenceSizes) for method, run in runs.items()}
    name = _("{scan} by method").format(scan=request.target.GetName())
    table, chart = tables.addComparison({method: run[2]["structures"] for method, run in runs.items()}, name)
    if mayShow(request.target):
        views.showResult(nodes[methods[0]])
        views.showComparison(table, chart)
    return Comparison(nodes, table, chart)


def segmentFolder(workspace: Workspace, targets: Path, atlases: Atlases, output: Path, options: Options) -> Steps:
    """Segment a folder of scans into another; return what the engine says of each. No node is added."""
    library = yield from workspace.library(atlases, options)
    arguments = ["segment", targets, f"--atlases={library}", "-o", output, *options.segmentArguments()]
    return (yield from workspace.engine(*arguments))


def evaluate(workspace: Workspace, segmentation: Node, reference: Node) -> Steps:
    """Measure a segmentation against a reference; return a new table node."""
    figures = yield from _agreement(workspace, segmentation, reference)
    table = tables.addStructureTable(segmentation, reference)
    tables.fillStructureTable(table, *figures)
    return table


def updateTable(workspace: Workspace, segmentation: Node) -> Steps:
    """Measure again what an edit has left blank in the segmentation's table; return that table."""
    if tables.lacksAgreement(segmentation):
        table, reference = tables.currentTable(segmentation), segmentation.GetNodeReference(REFERENCE)
        before = {row["name"]: row for row in tables.rowsOf(table)}
        rows, *sizes = yield from _agreement(workspace, segmentation, reference)
        if table is segmentation.GetNodeReference(TABLE):  # Else a later run has replaced it.
            tables.fillStructureTable(table, [before.get(row["name"], {}) | row for row in rows], *sizes)
    return tables.currentTable(segmentation)


def isEdited(segmentation: Node) -> bool:
    """Whether it holds a person's work, which replacing it would lose."""
    return isChanged(segmentation) or bool(known_slices.keptSlices(segmentation))


def isChanged(segmentation: Node) -> bool:
    """Whether it holds voxels or names that its latest run, if any, has not put there."""
    summary, sizes = Summary.storedIn(segmentation), segmentSizes(segmentation)
    asMade = summary.sizes or [[name, label, volume] for label, name, volume in summary.structures]
    return any(size.volume for size in sizes) and not areSame(asMade, sizes)


def requireOutput(output: Node, request: Request, reference: Node, replaceEdits: bool) -> Output:
    """The segmentation `output` as it is now. Raises an `InputError` unless the result may take its place."""
    name = requireNode(output, _("the output"), "vtkMRMLSegmentationNode").GetName()
    pairs = [] if isinstance(request.atlases, Path) else request.atlases
    remedy = _("Choose another output, or create a new segmentation")
    if output is reference or any(output is labels for _scan, labels in pairs):
        raise InputError(name, _("it is one of the inputs, and would be replaced"), remedy)
    if (scan := scanOf(output)) is not request.target and (scan is not None or output.GetAttribute(REQUEST)):
        raise InputError(name, _("it belongs to another scan"), remedy)
    if not replaceEdits and isEdited(output):
        raise InputError(name, _("it holds edits"), _("Choose another output, or give replaceEdits=True"))
    return Output(output, segmentSizes(output))


def _writeInputs(workspace: Workspace, request: Request, reference: Node = None) -> Steps:
    """Write the request's nodes, and return the start of a `segment` command on them."""
    for scan in (request.target, *request.channels):
        if misread := (yield from checkScan(workspace, scan)):
            workspace.warnings.append(misread)
            yield warningEvent(misread)
    arguments = ["segment", (yield from workspace.scan(request.target))]
    for channel in request.channels:
        arguments += ["--channel", (yield from workspace.scan(channel))]
    if request.region is not None:
        arguments += ["--region", (yield from workspace.region(request.region))]
    if reference is not None:
        arguments += ["--reference", (yield from workspace.labels(reference))]
    return [*arguments, "--atlases", (yield from workspace.library(request.atlases, request.options))]


def _agreement(workspace: Workspace, segmentation: Node, reference: Node) -> Steps:
    """The rows of the comparison, and the sizes of the two nodes' segments from before any edit meanwhile."""
    sizes = segmentSizes(segmentation), segmentSizes(reference)
    files = yield from _writeCompared(workspace, segmentation, reference)
    found = yield from workspace.task("agreement", *files)
    for warning in found["warnings"]:
        yield warningEvent(warning)
    return found["structures"], *sizes


def _writeCompared(workspace: Workspace, segmentation: Node, reference: Node) -> Steps:
    """Write both, and the answers that hold for the reference; return their files and the answers' folder."""
    for one in answersOf(segmentation):
        store_answer(workspace.folder, one.structure, one.kind, one.other, one.atlas)
    return (yield from workspace.labels(segmentation)), (yield from workspace.labels(reference)), workspace.folder


def _addResult(
    path: Path,
    name: str,
    printed: dict[str, Any],
    request: Request,
    reference: Node,
    referenceSizes: list[SegmentSize],
    output: Node = None,
) -> Node:
    result = addSegmentation(path, name, request.target, output)
    if output is not None:
        removeDependents(output)
    request.storeIn(result)
    Baseline.of(path).storeIn(result)
    sizes = segmentSizes(result)
    replace(Summary.of(printed), sizes=sizes).storeIn(result)
    tables.fillStructureTable(tables.addStructureTable(result, reference), printed["structures"], sizes, referenceSizes)
    return result


def overlay(workspace: Workspace, result: Node, kind: str, item: str | int | None, mayShow: MayShow) -> Steps:
    """Return the overlay's node, and make it first unless the scene has it."""
    if kind not in _MAKERS:
        raise InputError(kind, _("there is no such overlay"), _("Choose from {names}").format(names=", ".join(_MAKERS)))
    # A saved scene cannot hold every character in a role.
    role = _OVERLAY_ROLE.format(kind=kind, item=str(item).encode().hex())
    node = result.GetNodeReference(role)
    if node is not None and kind == "disagreement":  # It follows the user's corrections.
        removeNode(node)
        node = None
    if node is None:
        node = yield from _MAKERS[kind](workspace, result, item)
        _markAsOverlay(node, result)
        setReference(result, role, node)
    if mayShow(scanOf(result)):
        views.showResult(result)
        views.showOverlay(node)
    return node


def _markAsOverlay(node: Node, result: Node) -> None:
    node.SetAttribute(OVERLAY_OF, "1")  # Unlike the reference, this outlasts the result.
    setReference(node, OVERLAY_OF, result)
    placeBeside(node, result)


def _uncertainty(workspace: Workspace, result: Node, _item: Any) -> Steps:
    path = workspace.folder / "uncertainty.nrrd"
    yield from _runAgain(workspace, result, f"--uncertainty={path}")
    name = _("{result} uncertainty").format(result=result.GetName())
    return (yield from readVolume(workspace, path, name, isProbability=True))


def _posterior(workspace: Workspace, result: Node, structure: Any) -> Steps:
    names = {label: name for label, name, _volume in Summary.storedIn(result).structures}
    label = next((label for label, name in names.items() if structure in (label, name)), None)
    if label is None:
        raise InputError(structure, _("the result has no such structure"), _("Give a name or a label from its table"))
    folder = workspace.folder / "posteriors"
    yield from _runAgain(workspace, result, f"--posteriors={folder}", f"--posterior-of={label}")
    name = _("{result} posterior of {structure}").format(result=result.GetName(), structure=names[label])
    return (yield from readVolume(workspace, folder / f"posterior_{label}.nrrd", name, isProbability=True))


def _warpedAtlas(workspace: Workspace, result: Node, atlas: Any) -> Steps:
    from atlasfusion.io.text_tables import read_rows

    folder = workspace.folder / "warped"
    yield from _runAgain(workspace, result, f"--export={folder}")
    files = {row.cells[2]: row.cells[:2] for row in read_rows(folder / "atlases.csv")[1:]}
    if atlas not in files:
        remedy = _("Choose from {names}").format(names=", ".join(files))
        raise InputError(atlas, _("the result was made without such an atlas"), remedy)
    scanFile, labelsFile = files[atlas]
    path = workspace.folder / "atlas.seg.nrrd"
    yield from workspace.engine("convert", folder / labelsFile, "-o", path)

    scan = yield from readVolume(workspace, folder / scanFile, _("{atlas} warped").format(atlas=atlas))
    labels = addSegmentation(path, _("{atlas} warped labels").format(atlas=atlas), scan)
    labels.GetDisplayNode().SetVisibility2DFill(False)
    _markAsOverlay(labels, result)
    setReference(scan, OVERLAY_LABELS, labels)
    return scan


def _disagreement(workspace: Workspace, result: Node, _item: Any) -> Steps:
    reference = result.GetNodeReference(REFERENCE)
    if reference is None:
        raise InputError(result.GetName(), _("it has no reference"), _("Evaluate it against one first"))
    files = yield from _writeCompared(workspace, result, reference)
    path = workspace.folder / "disagreement.seg.nrrd"
    yield from workspace.task("disagreement", *files, path, _("Missed"), _("Extra"), _("Another structure"))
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
    command = yield from _writeInputs(workspace, request)
    command += ["-o", workspace.folder / "again.seg.nrrd", *request.options.segmentArguments(), *outputs]
    if known := known_slices.keptSlices(result):
        command += known_slices.arguments(Baseline.storedIn(result).write(workspace.folder), known)
    printed = yield from workspace.engine(*command)
    if Summary.of(printed).volumes() != Summary.storedIn(result).volumes():
        message = _(
            "The scan, the atlases or this extension have changed since {result} was made. The overlay is of a new run."
        )
        yield warningEvent(message.format(result=result.GetName()))
