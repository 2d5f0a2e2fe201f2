"""Reading and writing labels in any format."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import SimpleITK as sitk

from atlasfusion.errors import Problem
from atlasfusion.grid import Grid
from atlasfusion.io import provenance, seg_nrrd
from atlasfusion.io.atomic import atomic_path
from atlasfusion.io.formats import FilePath, label_format
from atlasfusion.io.image_file import ImageFile
from atlasfusion.io.images import Source, open_image, write_image
from atlasfusion.io.label_maps import SWAP_REMEDY, LabelMap, as_labels, label_counts, roughness
from atlasfusion.structures import Structure, describe


def read_labels(
    source: Source, name: str = "", *, grid: Grid | None = None, scan: Source | ImageFile | None = None
) -> LabelMap:
    """Labels of any format, in the smallest integer type. `name` stands in messages for an image in memory."""
    return labels_of(open_image(source, name), None if scan is None else open_image(scan))


def labels_of(file: ImageFile, scan: ImageFile | None = None) -> LabelMap:
    """The labels in an opened file."""
    if seg_nrrd.has_segments(file.header) and (segments := seg_nrrd.read_segments(file)):
        return replace(segments, files=file.files)
    labels = as_labels(file.require_one_layer().voxels()[0], file.subject, file.step)
    structures, problems = provenance.stored_with(file)[0], []
    if not structures and roughness(labels) > 0.6 and len(label_counts(labels)) > 40:
        problems.append(Problem(file.subject, "looks like a scan, not like labels", SWAP_REMEDY))
    return LabelMap(file.image(labels), structures, problems, files=file.files)


def write_labels(
    labels: sitk.Image,
    path: FilePath,
    structures: Mapping[int, Structure],
    record: dict[str, Any] | None,
    *,
    layers: Sequence[sitk.Image] = (),
    like: Source | ImageFile | None = None,
    kind: str | None = None,
) -> list[str]:
    """Write atomically. NRRD holds the names and the record in its header; other formats get `<path>.json`."""
    kind, grid = label_format(path, kind), Grid.of(labels)
    array = as_labels(sitk.GetArrayViewFromImage(labels), str(path))
    described = describe([*label_counts(array), *structures], structures)
    image = sitk.GetImageFromArray(array)
    image.CopyInformation(labels)
    if kind == ".seg.nrrd":
        for key, value in seg_nrrd.segment_fields([array], grid, described).items():
            image.SetMetaData(key, value)
        described = {}  # The segments' own fields say it, and follow the user's edits in Slicer.
    if kind.endswith(".nrrd"):
        image.SetMetaData(provenance.HEADER_KEY, provenance.encode(described, record))
        write_image(image, path, like=like)
    elif record is None and not structures and not provenance.sidecar(path).exists():
        write_image(image, path, like=like)
    else:
        # The record lands last, so that it never vouches for voxels that are not there.
        with atomic_path(provenance.sidecar(path)) as temporary:
            temporary.write_text(provenance.encode(described, record, indent=1), encoding="ascii")
            write_image(image, path, like=like)
    return []
