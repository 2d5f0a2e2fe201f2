"""Reading, placing and writing label maps and segmentations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError, Problem
from atlasfusion.grid import Grid
from atlasfusion.io import provenance, seg_nrrd
from atlasfusion.io.atomic import atomic_path
from atlasfusion.io.formats import FilePath, output_format
from atlasfusion.io.images import ImageFile, Source, open_image, write_image
from atlasfusion.io.label_values import SWAP_REMEDY, as_labels, label_counts, roughness
from atlasfusion.structures import Structure, describe


@dataclass(frozen=True, eq=False)
class LabelMap:
    """`structures` holds only those that the file names; some of them may have no voxel."""

    image: sitk.Image
    structures: dict[int, Structure] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        return [str(problem) for problem in self.problems]

    def legend(self) -> dict[int, Structure]:
        """A structure for each label that has voxels."""
        return describe(label_counts(sitk.GetArrayViewFromImage(self.image)), self.structures)


def read_labels(source: Source, name: str = "") -> LabelMap:
    """Labels of any format, in the smallest integer type. `name` stands in messages for an image in memory."""
    return labels_of(open_image(source, name))


def labels_of(volume: ImageFile) -> LabelMap:
    if seg_nrrd.has_segments(volume.header):
        listed = seg_nrrd.parse_segments(volume.header, volume.layers, volume.subject)
        grid = seg_nrrd.segmentation_grid(volume.header, volume.grid, volume.subject)
        if listed:
            labels, problems = seg_nrrd.flatten(volume.voxels(), listed, volume.subject)
            image = volume.image(labels) if grid is volume.grid else grid.image(labels)
            return LabelMap(image, {one.structure.label: one.structure for one in listed}, problems)
    labels = as_labels(volume.require_one_layer().voxels()[0], volume.subject, volume.step)
    structures = provenance.stored_with(volume)[0]
    if not structures and roughness(labels) > 0.6 and len(label_counts(labels)) > 40:
        warning = Problem(volume.subject, "looks like a scan, not like labels", SWAP_REMEDY)
        return LabelMap(volume.image(labels), {}, [warning])
    return LabelMap(volume.image(labels), structures)


def place_on(labels: sitk.Image, grid: Grid) -> sitk.Image:
    """The labels on `grid`, by physical position; 0 where they do not reach."""
    own = with_ndim(Grid.of(labels), grid)
    if own is None:
        cause = f"are {labels.GetDimension()}-D, and their image is {grid.ndim}-D"
        raise InputError("The labels", cause, "Give labels that were drawn on that image")
    array = sitk.GetArrayViewFromImage(labels).reshape(own.shape)
    if own.matches(grid):
        return grid.image(array)
    blank = grid.image(np.zeros((1,) * grid.ndim, np.uint8))
    geometry = blank.GetOrigin(), blank.GetSpacing(), blank.GetDirection()
    return sitk.Resample(own.image(array), grid.shape[::-1], sitk.Transform(), sitk.sitkNearestNeighbor, *geometry)


def with_ndim(own: Grid, other: Grid) -> Grid | None:
    """`own` with as many axes as `other`, since programs store one slice as either 2-D or 3-D; None if neither is."""
    if own.ndim == other.ndim:
        return own
    if (own if own.ndim == 3 else other).shape[0] != 1:
        return None
    if own.shape[-2:] == other.shape[-2:]:
        return other  # A 2-D header cannot say where the slice lies.
    in_plane = np.ix_([0, 1, 3], [1, 2, 3])
    if own.ndim == 3:
        matrix = own.matrix[in_plane]
        return Grid(own.shape[1:], matrix) if np.linalg.det(matrix) else None
    matrix = other.matrix.copy()
    matrix[in_plane] = own.matrix
    return Grid((1, *own.shape), matrix)


def is_displaced(own: Grid, other: Grid) -> bool:
    """Whether two grids have one size, yet corners that do not meet in any order: the mark of a lost header."""
    if own.shape != other.shape:
        return False
    corners = other.to_index(own.corners())
    return bool(np.abs([corners.min(axis=0), corners.max(axis=0) - np.array(other.shape) + 1]).max() >= 0.5)


def write_labels(
    labels: sitk.Image, path: FilePath, structures: Mapping[int, Structure], record: dict[str, Any] | None
) -> None:
    """Write atomically. NRRD holds the names and the record in its header; other formats get `<path>.json`."""
    kind, grid = output_format(path), Grid.of(labels)
    array = as_labels(sitk.GetArrayViewFromImage(labels), str(path))
    described = describe([*label_counts(array), *structures], structures)
    image = sitk.GetImageFromArray(array)
    image.CopyInformation(labels)
    if kind == ".seg.nrrd":
        for key, value in seg_nrrd.segment_fields(array, grid, described).items():
            image.SetMetaData(key, value)
        described = {}  # The segments' own fields say it, and follow the user's edits in Slicer.
    if kind.endswith(".nrrd"):
        image.SetMetaData(provenance.HEADER_KEY, provenance.encode(described, record))
        write_image(image, path)
    elif record is None and not structures and not provenance.sidecar(path).exists():
        write_image(image, path)
    else:
        # The record lands last, so that it never vouches for voxels that are not there.
        with atomic_path(provenance.sidecar(path)) as temporary:
            temporary.write_text(provenance.encode(described, record, indent=1), encoding="ascii")
            write_image(image, path)
