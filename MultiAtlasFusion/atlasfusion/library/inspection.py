"""Checking one scan against its labels. The labels are read once; of the scan, as a rule, only the header."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError, Problem, fatal_problem
from atlasfusion.grid import Grid, bounding_box, transform_points
from atlasfusion.io.image_file import ImageFile
from atlasfusion.io.images import open_image
from atlasfusion.io.label_maps import LabelMap, as_labels, is_displaced, label_counts, roughness, with_ndim
from atlasfusion.io.labels import labels_of
from atlasfusion.io.seg_nrrd import has_segments
from atlasfusion.library.lists import AtlasSource
from atlasfusion.runtime.filesystem import is_same_file
from atlasfusion.structures import Structure

_TRUST = "If they were drawn on this scan voxel for voxel, take the scan's geometry with --trust-image-geometry"
_SAMPLED_VOXELS = 50_000


@dataclass(frozen=True, eq=False)
class Inspected:
    """A usable pair. `named` holds what its file names, with or without voxels; `legend` what has voxels."""

    pair: AtlasSource
    files: tuple[Path, ...]
    grid: Grid
    named: dict[int, Structure]
    legend: dict[int, Structure]
    takes_image_geometry: bool


def inspect_pair(pair: AtlasSource, trust_image_geometry: bool, problems: list[Problem]) -> Inspected | None:
    """None if the pair cannot be used; `problems` gains the reasons, and any warnings."""
    volumes = []
    for source, role in ((pair.image, "scan"), (pair.labels, "labels")):
        try:
            volumes.append(open_image(source, f"The {role} of {pair.name}"))
        except InputError as error:
            problems.append(fatal_problem(error, pair.name))
    if len(volumes) < 2:
        return None
    scan, drawn = volumes
    try:
        labels = _read_unswapped(scan, drawn)
        problems += [replace(problem, atlas=pair.name) for problem in labels.problems]
        legend = labels.legend()
        if not legend:
            problems.append(Problem(drawn.subject, "is empty, so the atlas is left out", "Label it", False, pair.name))
            return None
        own = with_ndim(Grid.of(labels.image), scan.grid)
        if own is None:
            cause = f"is {drawn.grid.ndim}-D, and its scan is {scan.grid.ndim}-D"
            raise InputError(drawn.subject, cause, "Give labels that were drawn on that scan")
        moved = is_displaced(own, scan.grid)
        if not (moved and trust_image_geometry) and not own.matches(scan.grid):
            problems += _placement(labels, own, scan.grid, moved, drawn.subject, pair.name)
    except InputError as error:
        problems.append(fatal_problem(error, pair.name))
        return None
    return Inspected(
        pair, scan.files + drawn.files, scan.grid, labels.structures, legend, moved and trust_image_geometry
    )


def _read_unswapped(scan: ImageFile, drawn: ImageFile) -> LabelMap:
    if scan.files and drawn.files and is_same_file(scan.files[0], drawn.files[0]):
        raise InputError(drawn.subject, "is given as both the scan and its labels", "Give the scan that it belongs to")
    cause = f"is a scan, and {scan.subject} holds labels: the two are the wrong way round"
    swapped = InputError(drawn.subject, cause, "Give the scan first and its labels second")
    if has_segments(scan.header) and not has_segments(drawn.header):
        raise swapped
    scan.require_one_layer()
    try:
        labels = labels_of(drawn)
    except InputError:
        if _count_as_labels(scan) < 256:
            raise swapped from None
        raise
    array = sitk.GetArrayViewFromImage(labels.image)
    if not labels.structures and roughness(array) > 0.3 and 4 * _count_as_labels(scan) < len(label_counts(array)):
        raise swapped
    return labels


def _count_as_labels(volume: ImageFile) -> float:
    """How many structures it would have as labels; infinite if it does not look like labels."""
    try:
        array = as_labels(volume.voxels()[0], volume.subject, volume.step)
    except InputError:
        return np.inf
    return len(label_counts(array)) if array.any() and roughness(array) < 0.5 else np.inf


def _placement(labels: LabelMap, own: Grid, grid: Grid, moved: bool, subject: str, atlas: str) -> list[Problem]:
    """Judge labels on another grid than their scan's. `moved` ones have its size, yet lie elsewhere."""
    array = sitk.GetArrayViewFromImage(labels.image).reshape(own.shape)
    box = bounding_box(array) or ()
    inside = np.flatnonzero(array[box])
    voxels = np.column_stack(np.unravel_index(inside[:: inside.size // _SAMPLED_VOXELS + 1], array[box].shape))
    indices = transform_points(np.linalg.inv(grid.matrix) @ own.crop(box).matrix, voxels)
    outside = float(((indices < -0.5) | (indices > np.array(grid.shape) - 0.5)).any(axis=1).mean())
    where = f"has {max(outside, 0.01):.0%} of its labels outside its scan"
    if moved:
        distance = np.linalg.norm(own.centre - grid.centre)
        cause = f"has its scan's size, but not its geometry: its centre lies {distance:.3g} mm away"
        blank = not own.matrix[:-1, -1].any()  # What a program leaves when it drops the geometry.
        if outside or blank:
            raise InputError(subject, f"{cause}, and it {where if outside else 'has lost its origin'}", _TRUST)
        return [Problem(subject, f"{cause}. It is placed where its header says", _TRUST, False, atlas)]
    if outside > 0.5:
        raise InputError(subject, where, "Check that the two belong together, and the origin in their headers")
    return [Problem(subject, where, "Check that the two belong together", False, atlas)] if outside > 0.01 else []
