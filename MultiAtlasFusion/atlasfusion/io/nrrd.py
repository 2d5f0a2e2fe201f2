"""NRRD. ITK reads and writes the voxels; it ignores the header's units, and reads on past a truncated end."""

import re
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from atlasfusion.io.damage import VoxelData
from atlasfusion.io.formats import extension
from atlasfusion.io.image_file import Geometry, ImageFile, color_error
from atlasfusion.io.itk import TextHeader, detached_data, open_with_itk, write_with_itk

_END = rb"\r?\n"


def open_nrrd(path: Path) -> ImageFile:
    """Open a .nrrd or .nhdr, with its `space units` or `units` turned into millimetres."""
    header = TextHeader.read(path, _END)
    if header.find(rb"kinds:.*\b(RGBA?|[34])-color"):
        raise color_error(path)
    file = open_with_itk(path, "NrrdImageIO", _voxel_data(path, header))
    if not header.find(rb"(space ?directions|spacings):"):
        return file.without_spacing()
    ndim = len(file.shape)
    if units := _units(header, rb"space ?units"):
        return file.in_units(units[:ndim], of_world=True)
    if spacings := header.find(rb"spacings:(.*)"):  # One entry an axis, and nan for the axis of layers.
        axes = zip(_units(header, rb"units"), spacings[1].lower().split(), strict=False)
        return file.in_units([unit for unit, spacing in axes if spacing != b"nan"][:ndim])
    return file


def names_other_files(path: Path) -> bool:
    """Whether its header may send the reader to another file for the voxels."""
    header = TextHeader.read(path, _END)
    return not header.ended or bool(re.search(rb"[\r\n]\s*data ?file:", header.text, re.IGNORECASE))


def _units(header: TextHeader, field: bytes) -> list[bytes]:
    line = header.find(field + rb":(.*)")
    return re.findall(rb'"([^"]*)"', line[1]) if line else []


def _voxel_data(path: Path, header: TextHeader) -> VoxelData | None:
    """None where the length says nothing: for text, for skipped lines and for lists of files."""
    data = detached_data(path)
    if header.find(rb"line ?skip: *[1-9]") or (not data and (not header.ended or header.find(rb"data ?file:"))):
        return None
    encoding = "gzip" if header.find(rb"encoding: *gz") else "raw" if header.find(rb"encoding: *raw") else None
    return VoxelData(data or path, 0 if data else len(header.text), encoding) if encoding else None


def write_nrrd(image: sitk.Image, path: Path, compress: bool, like: ImageFile | None) -> None:
    """Write a .nrrd or .seg.nrrd, in the units of `like` if that is a NRRD in others than millimetres.

    Slicer ignores units, so only the same numbers overlay the scan both there and in programs that heed them.
    """
    ndim, edits = image.GetDimension(), []
    units = _units(TextHeader.read(like.files[0], _END), rb"space ?units") if like and like.other_geometry else []
    if like and like.other_geometry and len(units) == ndim == len(like.shape):
        to_units = like.other_geometry.grid(like.shape).matrix @ np.linalg.inv(like.grid.matrix)
        image = Geometry.of_itk(image).moved(to_units).apply_to(sitk.Image(image))
        edits.append((b"\nkinds: ", b"\nspace units: %s\nkinds: " % b" ".join(b'"%s"' % unit for unit in units)))
    if extension(path) == ".seg.nrrd" and image.GetNumberOfComponentsPerPixel() > 1:
        edits.append((b"\nkinds: vector ", b"\nkinds: list "))  # As Slicer marks its layers.
    write_with_itk(image, path, compress)
    if edits:
        content = path.read_bytes()
        for old, new in edits:
            content = content.replace(old, new, 1)
        path.write_bytes(content)
