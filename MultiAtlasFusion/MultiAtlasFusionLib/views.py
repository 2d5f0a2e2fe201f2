"""What the slice, 3D, table and plot views show. All of it is MRML, so it also works with no main window."""

import slicer

from MultiAtlasFusionLib.settings import REQUEST, TARGET, Node

OVERLAY_OF = "MultiAtlasFusion.OverlayOf"
OVERLAY_LABELS = "MultiAtlasFusion.OverlayLabels"

_SURFACE = "Closed surface"


def results() -> list[Node]:
    """The scene's segmentations that this module has made."""
    return [node for node in slicer.util.getNodesByClass("vtkMRMLSegmentationNode") if node.GetAttribute(REQUEST)]


def showScan(scan: Node) -> None:
    """Make `scan` the background of the slice views."""
    isShown = all(view.GetBackgroundVolumeID() == scan.GetID() for view in _sliceViews())
    slicer.util.setSliceViewerLayers(background=scan, fit=not isShown)


def showResult(result: Node) -> None:
    """Show it over its target, in place of the other results of that target."""
    target = result.GetNodeReference(TARGET)
    if target is not None:
        showScan(target)
        for other in results():
            if other.GetNodeReference(TARGET) is target:
                other.SetDisplayVisibility(False)
    result.SetDisplayVisibility(True)
    showOverlay(None)


def showOverlay(overlay: Node) -> None:
    """Show one overlay, or with None none. A foreground that the user chose stays unless it is replaced."""
    for view in _sliceViews():
        foreground = slicer.mrmlScene.GetNodeByID(view.GetForegroundVolumeID() or "")
        if foreground is not None and foreground.GetNodeReferenceID(OVERLAY_OF):
            view.SetForegroundVolumeID(None)
    labels = overlay.GetNodeReference(OVERLAY_LABELS) if overlay is not None else None
    for segmentation in slicer.util.getNodesByClass("vtkMRMLSegmentationNode"):
        if segmentation.GetNodeReferenceID(OVERLAY_OF):
            segmentation.SetDisplayVisibility(segmentation is overlay or segmentation is labels)
    if overlay is not None and overlay.IsA("vtkMRMLScalarVolumeNode"):
        slicer.util.setSliceViewerLayers(foreground=overlay, foregroundOpacity=0.6)


def showComparison(table: Node, chart: Node) -> None:
    """Switch to a layout with a table and a plot, and put these in them."""
    layout = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLLayoutNode")
    if layout is not None:
        layout.SetViewArrangement(layout.SlicerLayoutFourUpPlotTableView)
    application = slicer.app.applicationLogic()
    application.GetSelectionNode().SetActiveTableID(table.GetID())
    application.GetSelectionNode().SetActivePlotChartID(chart.GetID())
    application.PropagateTableSelection()
    application.PropagatePlotChartSelection()


def isShownIn3D(segmentation: Node) -> bool:
    """Whether the segmentation has surfaces."""
    return bool(segmentation.GetSegmentation().ContainsRepresentation(_SURFACE))


def showIn3D(segmentation: Node, shown: bool) -> None:
    """Make or drop the segmentation's surfaces."""
    if shown:
        segmentation.CreateClosedSurfaceRepresentation()
        if slicer.app.layoutManager() is not None:
            slicer.util.resetThreeDViews()
    elif segmentation.GetSegmentation().GetSourceRepresentationName() != _SURFACE:
        segmentation.RemoveClosedSurfaceRepresentation()


def jumpTo(labels: Node, name: str, label: int) -> bool:
    """Move the slice views to a structure, found by name or, if it was renamed, by value. False if it is not there."""
    if labels is None or not labels.IsA("vtkMRMLSegmentationNode"):
        return False
    segmentation = labels.GetSegmentation()
    likeness = {}
    for segmentId in segmentation.GetSegmentIDs():
        segment = segmentation.GetSegment(segmentId)
        likeness[segment.GetName() == name, segment.GetLabelValue() == label] = segmentId
    likeness.pop((False, False), None)
    center = labels.GetSegmentCenterRAS(likeness[max(likeness)]) if likeness else None
    if center is not None:
        slicer.vtkMRMLSliceNode.JumpAllSlices(slicer.mrmlScene, *center)
    return center is not None


def openInSegmentEditor(segmentation: Node, scan: Node) -> None:
    """Switch to Segment Editor, with this segmentation and scan."""
    slicer.util.selectModule("SegmentEditor")
    editor = slicer.util.getModuleWidget("SegmentEditor").editor
    editor.setSegmentationNode(segmentation)
    if scan is not None:
        editor.setSourceVolumeNode(scan)


def _sliceViews() -> list[Node]:
    return slicer.util.getNodesByClass("vtkMRMLSliceCompositeNode")
