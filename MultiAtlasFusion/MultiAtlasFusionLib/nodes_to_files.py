"""Before a run: nodes as files for the engine, placed where the user sees them. The nodes stay as they are."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import slicer
import vtk
from slicer.i18n import tr as _
from vtk.util.numpy_support import vtk_to_numpy

from atlasfusion.errors import InputError
from atlasfusion.io.atomic import WRITE_REMEDY
from atlasfusion.structures import Structure
from MultiAtlasFusionLib.settings import Node

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
IJK_TO_KJI = np.eye(4)[[2, 1, 0, 3]]

_LABELMAP = "Binary labelmap"
# A label map gets one of these when nobody has chosen a table, so their names mean nothing.
_GENERIC_COLORS = (
    "vtkMRMLColorTableNodeFileGenericColors.txt",
    "vtkMRMLColorTableNodeFileGenericAnatomyColors.txt",
    "vtkMRMLColorTableNodeLabels",
)
_REGION_VOXELS = 32
_PROBES = 9  # Points along each axis at which a warp is tried, to see where it takes a volume.


def writeScan(volume: Node, path: Path) -> None:
    """Write a scalar volume as a .nrrd."""
    _writeImage(_worldImage(volume, areLabels=False), path)


def writeLabels(labels: Node, path: Path) -> None:
    """Write a segmentation or a label map as a .seg.nrrd, with its names, colours and terminology."""
    if labels.IsA("vtkMRMLSegmentationNode"):
        _writeSegmentation(labels, path)
        return
    from atlasfusion.io.labels import read_labels, write_labels

    labelMap = read_labels(_worldImage(labels, areLabels=True), labels.GetName())
    write_labels(labelMap.image, path, _structuresOfColorTable(labels, list(labelMap.legend())), None)


def writeRegion(roi: Node, path: Path) -> None:
    """Write a markups ROI as a mask that has the ROI's own axes."""
    size = np.array(roi.GetSize())
    if not size.all():
        raise InputError(roi.GetName(), _("the region has no size"), _("Place it in a slice view, or choose None"))
    voxelToBox = np.diag([*size / _REGION_VOXELS, 1.0])
    voxelToBox[:3, 3] = -size / 2 - size / _REGION_VOXELS / 2
    mask = np.pad(np.ones((_REGION_VOXELS,) * 3, np.uint8), 1)
    _writeImage(_image(mask, slicer.util.arrayFromVTKMatrix(roi.GetObjectToWorldMatrix()) @ voxelToBox), path)


def _worldImage(volume: Node, areLabels: bool) -> Any:
    data = volume.GetImageData()
    if data is None or data.GetPointData().GetScalars() is None or not data.GetNumberOfPoints():
        raise InputError(volume.GetName(), _("it has no voxels"), _("Choose another volume"))
    if data.GetNumberOfScalarComponents() > 1 or volume.IsA("vtkMRMLTensorVolumeNode"):
        cause = _("it has several values at each voxel, like a time series or a colour (RGB) image")
        raise InputError(volume.GetName(), cause, _("Convert the one frame or channel to use to a scalar volume"))
    ijkToRas = vtk.vtkMatrix4x4()
    volume.GetIJKToRASMatrix(ijkToRas)
    background = None if areLabels else volume.GetImageBackgroundScalarComponentAsDouble(0)
    data, ijkToWorld = _inWorld(data, ijkToRas, volume.GetParentTransformNode(), background)
    ijkToWorld[:, 3] = ijkToWorld @ [*data.GetExtent()[::2], 1]
    return _image(vtk_to_numpy(data.GetPointData().GetScalars()).reshape(data.GetDimensions()[::-1]), ijkToWorld)


def _inWorld(data: Any, ijkToRas: Any, transform: Node, background: float | None) -> tuple[Any, np.ndarray]:
    """The voxels and their matrix, with the transform applied. Without a `background` the voxels are labels.

    Slicer's own hardening of a warp is of no use here: it cuts off parts of an oblique segmentation.
    """
    matrix = slicer.util.arrayFromVTKMatrix(ijkToRas)
    if transform is None:
        return data, matrix
    if transform.IsTransformToWorldLinear():
        return data, slicer.util.arrayFromTransformMatrix(transform, toWorld=True) @ matrix

    toWorld = vtk.vtkGeneralTransform()
    transform.GetTransformToWorld(toWorld)
    warp = vtk.vtkGeneralTransform()  # From the voxel indices to those of the same lattice in the world.
    warp.PostMultiply()
    warp.Concatenate(ijkToRas)
    warp.Concatenate(toWorld)
    warp.Concatenate(slicer.util.vtkMatrixFromArray(np.linalg.inv(matrix)))
    probes = product(*(np.linspace(first, last, _PROBES) for first, last in np.reshape(data.GetExtent(), (3, 2))))
    reached = np.rint([warp.TransformPoint(probe) for probe in probes]).astype(int)

    bare = vtk.vtkImageData()
    bare.SetExtent(data.GetExtent())
    bare.GetPointData().SetScalars(data.GetPointData().GetScalars())
    reslice = vtk.vtkImageReslice()
    reslice.SetInputData(bare)
    reslice.SetResliceTransform(warp.GetInverse())
    reslice.SetOutputOrigin(0, 0, 0)
    reslice.SetOutputSpacing(1, 1, 1)
    reslice.SetOutputExtent(np.c_[reached.min(axis=0), reached.max(axis=0)].ravel().tolist())
    if background is not None:
        reslice.SetInterpolationModeToLinear()
        reslice.SetBackgroundLevel(background)
    reslice.Update()
    return reslice.GetOutput(), matrix


def _writeSegmentation(node: Node, path: Path) -> None:
    # Slicer merges a segmentation's layers, and renumbers its segments, when it writes them.
    copy = slicer.vtkMRMLSegmentationNode()
    segmentation = copy.GetSegmentation()
    segmentation.DeepCopy(node.GetSegmentation())
    if segmentation.GetNumberOfSegments() and not segmentation.CreateRepresentation(_LABELMAP):
        remedy = _("Create its binary labelmap in the Segmentations module")
        raise InputError(node.GetName(), _("it cannot be converted to voxels"), remedy)
    segmentation.SetSourceRepresentationName(_LABELMAP)
    segmentation.InvalidateNonSourceRepresentations()
    if node.GetParentTransformNode() is not None:
        _moveLayersToWorld(segmentation, node.GetParentTransformNode())
    storage = slicer.vtkMRMLSegmentationStorageNode()
    storage.SetFileName(str(path))
    if not storage.WriteData(copy):
        raise InputError(path, _("it could not be written"), WRITE_REMEDY)


def _moveLayersToWorld(segmentation: Any, transform: Node) -> None:
    if transform.IsTransformToWorldLinear():
        toWorld = vtk.vtkGeneralTransform()
        transform.GetTransformToWorld(toWorld)
        segmentation.ApplyLinearTransform(toWorld)
        return
    for layer in map(segmentation.GetLayerDataObject, range(segmentation.GetNumberOfLayers())):
        if not layer.IsEmpty():
            ijkToRas = vtk.vtkMatrix4x4()
            layer.GetImageToWorldMatrix(ijkToRas)
            layer.DeepCopy(_inWorld(layer, ijkToRas, transform, None)[0])
            layer.SetImageToWorldMatrix(ijkToRas)


def _structuresOfColorTable(labelMap: Node, values: list[int]) -> dict[int, Structure]:
    display = labelMap.GetDisplayNode() if labelMap.IsA("vtkMRMLLabelMapVolumeNode") else None
    colors = display.GetColorNode() if display else None
    if colors is None or not colors.IsA("vtkMRMLColorTableNode") or colors.GetID() in _GENERIC_COLORS:
        return {}
    structures = {}
    for value in values:
        if value < colors.GetNumberOfColors() and colors.GetColorDefined(value) and colors.GetColorName(value):
            rgba = [0.0] * 4
            colors.GetColor(value, rgba)
            terminology = colors.GetTerminologyAsString(value) if colors.GetTerminologyType(value) else ""
            structures[value] = Structure(value, colors.GetColorName(value), (rgba[0], rgba[1], rgba[2]), terminology)
    return structures


def _image(array: np.ndarray, ijkToRas: np.ndarray) -> Any:
    from atlasfusion.grid import Grid

    return Grid(array.shape, RAS_TO_LPS @ ijkToRas @ IJK_TO_KJI).image(array)


def _writeImage(image: Any, path: Path) -> None:
    from atlasfusion.io.images import write_image

    write_image(image, path)
