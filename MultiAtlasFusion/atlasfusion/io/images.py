"""Reading any scan or label file as an array on a grid, and writing images."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.grid import Grid
from atlasfusion.io import dicom, nifti
from atlasfusion.io.atomic import WRITE_REMEDY, atomic_path
from atlasfusion.io.damage import DAMAGE, check_complete, check_intact, truncated
from atlasfusion.io.detached import detached_data
from atlasfusion.io.formats import MAX_VOXELS, FilePath, extension, itk_reader, output_format
from atlasfusion.io.itk import itk_reason, plainly_named, read_file, read_header, read_header_bytes, write_file
from atlasfusion.runtime.failures import is_out_of_memory
from atlasfusion.runtime.filesystem import SHORTER_PATH, may_be_too_long

Source: TypeAlias = str | os.PathLike | sitk.Image

_FLAT = 1e-3  # Axes whose determinant is smaller span no volume.


class Geometry(NamedTuple):
    """ITK's own numbers, kept so that an image gets them back to the last digit."""

    origin: Sequence[float]
    spacing: Sequence[float]
    direction: np.ndarray

    @classmethod
    def of_axes(cls, axes: np.ndarray, origin: np.ndarray) -> "Geometry":
        spacing = np.linalg.norm(axes, axis=0)
        return cls(origin.tolist(), spacing.tolist(), axes / np.maximum(spacing, 1e-30))


@dataclass(frozen=True, eq=False)
class ImageFile:
    """A checked header, and the way to its voxels.

    `subject` names it in messages. `layers` counts the values at each voxel: colours, time points or segment layers.
    `step` is the distance between neighbouring values, where they are stored as scaled integers.
    """

    subject: str
    shape: tuple[int, ...]
    geometry: Geometry
    layers: int
    header: Mapping[str, str]
    files: tuple[Path, ...]
    _read: Callable[[], np.ndarray]
    step: float = 0.0

    def __post_init__(self) -> None:
        origin, spacing, direction = self.geometry
        numbers = np.abs([*origin, *spacing, *direction.ravel()])
        sound = len(spacing) == len(self.shape) and numbers.max() < 1e12 and np.abs(spacing).min() > 1e-12
        if not sound or abs(np.linalg.det(direction)) < _FLAT:
            cause = "has an impossible voxel size, orientation or origin in its header"
            raise InputError(self.subject, cause, "Export the image again")

    @cached_property
    def grid(self) -> Grid:
        origin, spacing, direction = self.geometry
        matrix = np.eye(len(self.shape) + 1)
        matrix[:-1, :-1], matrix[:-1, -1] = (direction * spacing)[:, ::-1], origin
        return Grid(self.shape, matrix)

    def image(self, array: np.ndarray) -> sitk.Image:
        """A copy of `array` as an image on this grid."""
        origin, spacing, direction = self.geometry
        image = sitk.GetImageFromArray(array, isVector=False)
        image.SetOrigin(origin)
        image.SetSpacing(np.abs(spacing).tolist())
        image.SetDirection((direction * np.sign(spacing)).ravel().tolist())
        return image

    def voxels(self) -> np.ndarray:
        """Shape (layers, *shape). Reads the file at each call."""
        with _explained(self.subject):
            return self._read().reshape(self.layers, *self.shape)

    def require_one_layer(self) -> "ImageFile":
        if self.layers > 1:
            cause = f"has {self.layers} values at each voxel, like a time series or a colour (RGB) image"
            raise InputError(self.subject, cause, "Save the one frame or channel to use as a file of its own")
        return self


def subject_of(source: Source, name: str = "") -> str:
    """What to call a source in a message: its path, or `name` for an image in memory."""
    return str(source) if isinstance(source, str | os.PathLike) else name or "The image in memory"


def open_image(source: Source, name: str = "") -> ImageFile:
    """Check a source as far as its header and length allow, without reading its voxels."""
    subject = subject_of(source, name)
    if isinstance(source, sitk.Image):
        return _volume(subject, source, (), lambda: _layers_first(source))
    if not isinstance(source, str | os.PathLike):
        raise InputError(name or "An image", f"is of type {type(source).__name__}", "Give a path or a SimpleITK image")
    path = Path(source)
    with _explained(subject):
        if not path.exists():
            raise InputError(path, "does not exist", SHORTER_PATH if may_be_too_long(path) else "Check the path")
        if path.is_dir() or extension(path) in ("", ".dcm"):
            return _open_dicom(path)
        if not path.is_file() or not path.stat().st_size:
            raise InputError(path, "is empty", "Copy or export the file again")
        return _open_nifti(path) if itk_reader(path) == "NiftiImageIO" else _open_with_itk(path, itk_reader(path))


@contextmanager
def _explained(subject: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise MemoryError from error
        cause = f"is truncated, damaged or not the image that its name says ({itk_reason(error)})"
        raise InputError(subject, cause, "Copy or export the file again") from error
    except DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(subject, f"cannot be read ({error.strerror})", "Check its path and permissions") from error
        raise truncated(subject) from error


def _open_with_itk(path: Path, reader_name: str) -> ImageFile:
    def read() -> np.ndarray:
        check_intact(path)
        with plainly_named([path]) as (name,):
            return _layers_first(read_file(name, reader_name))

    check_complete(path, 0)  # A cut header would otherwise pass for a strange one.
    with plainly_named([path]) as (name,):
        header = read_header(name, reader_name)
    volume = _volume(str(path), header, tuple(filter(None, (path, detached_data(path)))), read)
    component_bytes = sitk.Image([1, 1], header.GetPixelID()).GetSizeOfPixelComponent()
    check_complete(path, math.prod(header.GetSize()) * header.GetNumberOfComponents() * component_bytes)
    return volume


def _open_nifti(path: Path) -> ImageFile:
    file = nifti.NiftiFile.open(path)
    _check_size(path, file.size)
    shape = file.size[:3][::-1]
    if (sform := file.sheared_sform()) is not None:
        geometry = Geometry.of_axes(sform[: len(shape), : len(shape)], sform[: len(shape), 3])
    else:
        geometry = _nifti_geometry(file.geometry_header(shape))
        if len(shape) == 2 and not abs(np.linalg.det(geometry.direction)) >= _FLAT:
            shape = (1, *shape)  # A coronal or sagittal slice, which two axes cannot place.
            geometry = _nifti_geometry(file.geometry_header(shape))
    if file.components == 1:
        file.check_complete()
    files = tuple(dict.fromkeys((file.header_path, file.data_path)))
    layers = math.prod(file.size[3:]) * file.components
    return ImageFile(str(path), shape, geometry, layers, {}, files, file.voxels, file.step)


@lru_cache(maxsize=1024)
def _nifti_geometry(header: bytes) -> Geometry:
    """ITK chooses between the qform and the sform, so that the scan lies where Slicer shows it.

    Asking it takes longer than reading small labels, and a scan and its labels mostly share the answer.
    """
    return _geometry_of(read_header_bytes(header, ".nii" if header[344:347] == b"n+1" else ".hdr", "NiftiImageIO"))


def _open_dicom(path: Path) -> ImageFile:
    series = dicom.find_series(path)
    if series.axes is None:
        return _open_with_itk(series.files[0], dicom.READER)
    _check_size(path, series.shape)
    geometry = Geometry.of_axes(series.axes, series.origin)
    return ImageFile(str(path), series.shape, geometry, series.components, {}, series.files, series.voxels)


def _volume(
    subject: str, header: sitk.Image | sitk.ImageFileReader, files: tuple[Path, ...], read: Callable[[], np.ndarray]
) -> ImageFile:
    in_memory = isinstance(header, sitk.Image)
    components = header.GetNumberOfComponentsPerPixel() if in_memory else header.GetNumberOfComponents()
    if header.GetPixelID() in (sitk.sitkComplexFloat32, sitk.sitkComplexFloat64):
        components = 2
    size = header.GetSize()
    _check_size(subject, (*size, components))
    keys = [key for key in header.GetMetaDataKeys() if key.isascii() and key.startswith(("Segment", "AtlasFusion"))]
    fields = {key: header.GetMetaData(key) for key in keys}
    return ImageFile(
        subject, size[:3][::-1], _geometry_of(header), math.prod(size[3:]) * components, fields, files, read
    )


def _check_size(subject: object, size: Sequence[int]) -> None:
    if len(size) < 2 or not math.prod(size):
        raise InputError(subject, "holds no 2-D or 3-D image", "Export the image again")
    if math.prod(size) > MAX_VOXELS:
        cause = f"claims {math.prod(size):,} voxels, and the limit is {MAX_VOXELS:,}"
        raise InputError(subject, cause, "If the header is right, crop or downsample the image; else export it again")


def _geometry_of(header: sitk.Image | sitk.ImageFileReader) -> Geometry:
    """That of the first three axes."""
    direction = np.reshape(header.GetDirection(), (header.GetDimension(),) * 2)[:3, :3]
    return Geometry(header.GetOrigin()[:3], header.GetSpacing()[:3], direction)


def _layers_first(image: sitk.Image) -> np.ndarray:
    array = sitk.GetArrayFromImage(image)
    return np.moveaxis(array, -1, 0) if array.ndim > image.GetDimension() else array


def read_image(source: Source, name: str = "") -> sitk.Image:
    """A scan as finite 32-bit floats, 2-D or 3-D. `name` stands in messages for an image in memory.

    A sheared scan (gantry tilt) keeps its sheared axes, so that a result on its grid overlays it.
    """
    volume = open_image(source, name).require_one_layer()
    with np.errstate(over="ignore", invalid="ignore"):
        values = volume.voxels()[0].astype(np.float32, copy=False)
    finite = np.isfinite(values)
    if not finite.all():
        if not finite.any():
            raise InputError(volume.subject, "holds only NaN or infinite values", "Export the scan again")
        values = _filled(values, finite)
    return volume.image(values)


def _filled(values: np.ndarray, finite: np.ndarray) -> np.ndarray:
    """NaN marks what was masked away, so it becomes the background: 0, or in a CT the darkest value."""
    known = values[finite]
    background = min(known.min(), 0)
    return np.nan_to_num(values, nan=background, neginf=background, posinf=known.max())


def read_grid(source: Source, name: str = "") -> Grid:
    """The grid, from the header alone."""
    return open_image(source, name).grid


def write_image(image: sitk.Image, path: FilePath, *, compress: bool = True) -> None:
    """Write atomically, in the format of the extension. For NIfTI that also says whether it is compressed."""
    output_format(path)
    with atomic_path(path) as temporary:
        temporary.touch()  # The system explains a refusal better than ITK does.
        try:
            _write(image, temporary, compress)
        except (RuntimeError, InputError) as error:
            if is_out_of_memory(error):
                raise MemoryError from error
            reason = itk_reason(error) if isinstance(error, RuntimeError) else "the disk took only a part of it"
            raise InputError(path, f"could not be written ({reason})", f"{WRITE_REMEDY} or format") from error


def _write(image: sitk.Image, path: Path, compress: bool) -> None:
    ndim = image.GetDimension()
    direction = np.reshape(image.GetDirection(), (ndim, ndim))
    sform = None
    if ".nii" in path.suffixes and nifti.is_sheared(direction):
        sform = np.eye(3, 4)
        sform[:ndim, :ndim], sform[:ndim, 3] = direction * image.GetSpacing(), image.GetOrigin()
        left, _, right = np.linalg.svd(direction)
        image = sitk.Image(image)
        image.SetDirection((left @ right).ravel().tolist())
    write_file(image, path, compress)
    open_image(path).voxels()  # ITK's writers can run out of space without a word.
    if sform is not None:
        nifti.set_sform(path, sform)
