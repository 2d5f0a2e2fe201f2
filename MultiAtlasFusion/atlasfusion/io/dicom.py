"""Finding the one DICOM series of a folder, and where its slices lie.

ITK's series reader spaces slices evenly and squarely whatever their positions, so a lost slice or a tilted gantry
would go unnoticed. Here ITK reads each slice, and the positions make the grid.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.io.damage import truncated
from atlasfusion.io.formats import extension, is_hidden
from atlasfusion.io.image_file import Geometry, ImageFile, check_size
from atlasfusion.io.itk import open_with_itk, plainly_named, read_file, read_header

READER = "GDCMImageIO"
_SERIES, _DESCRIPTION, _MODALITY = "0020|000e", "0008|103e", "0008|0060"
_SYNTAX_BYTES = 1024
_NO_SCANS = ("SEG", "RTDOSE")  # ITK reads their frames as slices, whichever segment and place each has.
# CT, MR, secondary capture and PET images.
_SCAN_CLASS = re.compile(rb"1\.2\.840\.10008\.5\.1\.4\.1\.1\.(2|4|7|128)(\.1)?[^.\d]")
_PACKED_OR_BIG_ENDIAN = re.compile(rb"1\.2\.840\.10008\.1\.2\.([2-9]|1\.9)")
_LARGEST_LOCALISER = 3
_CONVERT = "Export the series again, or load it in Slicer and save it as NRRD"


@dataclass(frozen=True, eq=False)
class Series:
    """Slices in order. `axes` holds the steps along x, y and z as columns; it is None if one file is the whole scan."""

    files: tuple[Path, ...]
    shape: tuple[int, ...]
    components: int
    origin: np.ndarray
    axes: np.ndarray | None

    def voxels(self) -> np.ndarray:
        stack = np.empty(self.shape, np.float32)
        with plainly_named(self.files) as names:
            for index, name in enumerate(names):
                stack[index] = sitk.GetArrayFromImage(read_file(name, READER))[0]
        return stack


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_SYNTAX_BYTES)


def is_dicom_file(path: Path) -> bool:
    if is_hidden(path) or path.name.upper() == "DICOMDIR" or extension(path) not in ("", ".dcm") or not path.is_file():
        return False
    try:
        return extension(path) == ".dcm" or _start(path)[128:132] == b"DICM"
    except OSError:
        return False


def is_dicom_folder(path: Path) -> bool:
    return path.is_dir() and any(is_dicom_file(child) for child in path.iterdir())


def find_series(path: Path) -> Series:
    """The series that a file belongs to, or the only one in a folder."""
    if not path.is_dir() and not is_dicom_file(path):
        remedy = "Give a NRRD, NIfTI, MetaImage, Analyze or GIPL file, or a folder with a DICOM series"
        raise InputError(path, "is not an image of a known format", remedy)
    folder = path if path.is_dir() else path.parent
    files = sorted(child for child in folder.iterdir() if is_dicom_file(child))
    found: dict[str, dict[Path, sitk.ImageFileReader]] = {}
    with plainly_named(files) as names:
        for file, name in zip(files, names, strict=True):
            if header := _slice_header(file, name):
                found.setdefault(_tag(header, _SERIES), {})[file] = header
    series = [slices for slices in found.values() if path.is_dir() or path in slices]
    series = [slices for slices in series if _frames(slices) > _LARGEST_LOCALISER] or series
    if not series:
        remedy = "Give an image file or the folder of the slices. Save a DICOM segmentation as .seg.nrrd in Slicer"
        raise InputError(path, "holds no DICOM scan", remedy)
    if len(series) > 1:
        firsts = [(*next(iter(slices.items())), len(slices)) for slices in series[:10]]
        listed = "; ".join(
            f'"{_tag(one, _DESCRIPTION)}", {count} files from {file.name}' for file, one, count in firsts
        )
        raise InputError(path, f"holds {len(series)} DICOM series ({listed})", "Give one file of the series to use")
    return _stack(path, series[0])


def _frames(slices: dict[Path, sitk.ImageFileReader]) -> int:
    """Enhanced DICOM keeps a whole scan in one file."""
    return sum(header.GetSize()[2] for header in slices.values())


def _tag(header: sitk.ImageFileReader, key: str) -> str:
    return header.GetMetaData(key).strip("\0 ") if header.HasMetaDataKey(key) else ""


def _slice_header(file: Path, name: str) -> sitk.ImageFileReader | None:
    """None for what is no scan, such as a report, a structure set or a segmentation."""
    start = _start(file)
    if len(start) < 256 or (not _PACKED_OR_BIG_ENDIAN.search(start) and _lacks_pixels(file, start)):
        raise truncated(file)
    try:
        header = read_header(name, READER)
    except RuntimeError as error:
        if _SCAN_CLASS.search(start):
            raise truncated(file) from error
        return None
    return None if _tag(header, _MODALITY) in _NO_SCANS else header


def _lacks_pixels(file: Path, start: bytes) -> bool:
    """Whether its Pixel Data element is shorter than it says, or absent from a scan. ITK may fill a short one up."""
    content = file.read_bytes()
    elements = re.finditer(rb"\xe0\x7f\x10\x00(?:O[BW]\0\0)?(....)", content, re.DOTALL)
    ends = [element.end() + int.from_bytes(element[1], "little") for element in elements]
    return bool(ends or _SCAN_CLASS.search(start)) and not any(len(content) / 2 < end <= len(content) for end in ends)


def _stack(path: Path, slices: dict[Path, sitk.ImageFileReader]) -> Series:
    headers = list(slices.values())
    size, components = headers[0].GetSize(), headers[0].GetNumberOfComponents()
    origins = np.array([header.GetOrigin() for header in headers])
    if len(headers) == 1:
        return Series(tuple(slices), size[::-1], components, origins[0], None)
    all_axes = np.array([np.reshape(header.GetDirection(), (3, 3)) * header.GetSpacing() for header in headers])
    axes = all_axes[0]
    if {header.GetSize() for header in headers} != {(*size[:2], 1)} or np.ptp(all_axes[..., :2], axis=0).max() > 1e-3:
        raise InputError(path, "has slices that differ in size or orientation", _CONVERT)
    order = np.argsort(origins @ np.cross(axes[:, 0], axes[:, 1]))
    origins = origins[order]
    gaps = np.linalg.norm(np.diff(origins, axis=0), axis=1)
    if gaps.min() < 1e-4:
        cause = "has several slices at one position, like a time series or several echoes"
        raise InputError(path, cause, "Load it in Slicer and save the one frame to use as NRRD")
    axes[:, 2] = (origins[-1] - origins[0]) / len(gaps)
    even = origins[0] + np.outer(np.arange(len(origins)), axes[:, 2])
    if np.linalg.norm(origins - even, axis=1).max() > 0.1 * gaps.min():
        cause = f"has slices from {gaps.min():.3g} to {gaps.max():.3g} mm apart, so some may be missing"
        raise InputError(path, cause, _CONVERT)
    normal = np.cross(axes[:, 0], axes[:, 1])
    square = normal * (axes[:, 2] @ normal) / (normal @ normal)
    if np.linalg.norm(axes[:, 2] - square) * len(gaps) < 0.02:  # Rounded positions, not a tilt.
        axes[:, 2] = square
    files = list(slices)
    return Series(tuple(files[index] for index in order), (len(files), size[1], size[0]), components, origins[0], axes)


def open_dicom(path: Path) -> ImageFile:
    series = find_series(path)
    if series.axes is None:
        return open_with_itk(series.files[0], READER)
    check_size(path, series.shape)
    geometry = Geometry.of_axes(series.axes, series.origin)
    return ImageFile(str(path), series.shape, geometry, series.components, {}, series.files, series.voxels)
