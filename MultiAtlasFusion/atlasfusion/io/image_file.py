"""What every format's reader returns: a checked header, and the way to its voxels."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError, Problem
from atlasfusion.grid import Grid
from atlasfusion.io.damage import explained
from atlasfusion.io.formats import MAX_VOXELS

_FLAT = 1e-3  # Axes whose determinant is smaller span no volume.


class Geometry(NamedTuple):
    """Where an image lies, in ITK's terms: LPS millimetres, axes in the order x, y, z.

    The numbers are kept apart, rather than as one matrix, so that an image gets them back to the last digit.
    """

    origin: Sequence[float]
    spacing: Sequence[float]
    direction: np.ndarray

    @classmethod
    def of_axes(cls, axes: np.ndarray, origin: np.ndarray) -> "Geometry":
        """From the steps along x, y and z as the columns of `axes`, and the first voxel's position."""
        spacing = np.linalg.norm(axes, axis=0)
        return cls(origin.tolist(), spacing.tolist(), axes / np.maximum(spacing, 1e-30))

    @classmethod
    def of_ras(cls, affine: np.ndarray, ndim: int = 3) -> "Geometry":
        """From a matrix that takes the index (x, y, z, 1) to RAS millimetres, like nibabel's affine."""
        lps = affine[:3] * [[-1.0], [-1.0], [1.0]]
        return cls.of_axes(lps[:ndim, :ndim], lps[:ndim, 3])

    @classmethod
    def of_itk(cls, header: sitk.Image | sitk.ImageFileReader) -> "Geometry":
        """That of the first three axes of an image, or of a header that ITK has read."""
        direction = np.reshape(header.GetDirection(), (header.GetDimension(),) * 2)[:3, :3]
        return cls(header.GetOrigin()[:3], header.GetSpacing()[:3], direction)

    @property
    def is_possible(self) -> bool:
        """Whether the numbers are finite and the axes span a volume."""
        numbers = np.abs([*self.origin, *self.spacing, *self.direction.ravel()])
        sound = numbers.max() < 1e12 and np.abs(self.spacing).min() > 1e-12
        return bool(sound and abs(np.linalg.det(self.direction)) >= _FLAT)

    def grid(self, shape: tuple[int, ...]) -> Grid:
        """The grid of an array of `shape` (z, y, x) with this geometry."""
        matrix = np.eye(len(shape) + 1)
        matrix[:-1, :-1], matrix[:-1, -1] = (self.direction * self.spacing)[:, ::-1], self.origin
        return Grid(shape, matrix)


@dataclass(frozen=True, eq=False)
class ImageFile:
    """An opened scan or label file, whose voxels have not been read yet.

    Attributes
    ----------
    subject
        What messages call it.
    shape
        (z, y, x), or (y, x).
    layers
        The number of values at each voxel: channels, time points, colours, masks or segment layers.
    header
        The text fields that describe segments and results.
    files
        Every file on disk that it is read from.
    step
        The distance between neighbouring values, where they are stored as scaled integers; else 0.
    problems
        Warnings for the user, such as that the file states no voxel size.
    other_geometry
        A second place that the header gives, which other programs may prefer: a NIfTI's other form.
    """

    subject: str
    shape: tuple[int, ...]
    geometry: Geometry
    layers: int
    header: Mapping[str, str]
    files: tuple[Path, ...]
    _read: Callable[[], np.ndarray]
    step: float = 0.0
    problems: tuple[Problem, ...] = ()
    other_geometry: Geometry | None = None

    def __post_init__(self) -> None:
        if len(self.geometry.spacing) != len(self.shape) or not self.geometry.is_possible:
            cause = "has an impossible voxel size, orientation or origin in its header"
            raise InputError(self.subject, cause, "Export the image again")

    @classmethod
    def of_itk(
        cls,
        subject: str,
        header: sitk.Image | sitk.ImageFileReader,
        files: tuple[Path, ...],
        read: Callable[[], sitk.Image],
    ) -> "ImageFile":
        """From an image in memory, or from a header that ITK has read and a function that reads the whole."""

        def layers_first() -> np.ndarray:
            image = read()
            array = sitk.GetArrayFromImage(image)
            return np.moveaxis(array, -1, 0) if array.ndim > image.GetDimension() else array

        if header.GetPixelID() in (sitk.sitkComplexFloat32, sitk.sitkComplexFloat64):
            raise InputError(subject, "holds complex numbers", "Save their magnitude as a file of its own")
        in_memory = isinstance(header, sitk.Image)
        components = header.GetNumberOfComponentsPerPixel() if in_memory else header.GetNumberOfComponents()
        size = header.GetSize()
        check_size(subject, size, components)
        keys = [key for key in header.GetMetaDataKeys() if key.isascii() and key.startswith(("Segment", "AtlasFusion"))]
        fields = {key: header.GetMetaData(key) for key in keys}
        layers = math.prod(size[3:]) * components
        return cls(subject, size[:3][::-1], Geometry.of_itk(header), layers, fields, files, layers_first)

    @cached_property
    def grid(self) -> Grid:
        """Where its voxels lie."""
        return self.geometry.grid(self.shape)

    def image(self, array: np.ndarray) -> sitk.Image:
        """A copy of `array` as an image on this grid."""
        origin, spacing, direction = self.geometry
        image = sitk.GetImageFromArray(array, isVector=False)
        image.SetOrigin(origin)
        image.SetSpacing(np.abs(spacing).tolist())
        image.SetDirection((direction * np.sign(spacing)).ravel().tolist())
        return image

    def voxels(self) -> np.ndarray:
        """The values, of shape (layers, *shape). Reads the file at each call."""
        with explained(self.subject):
            return self._read().reshape(self.layers, *self.shape)

    def require_one_layer(self) -> "ImageFile":
        """Itself, unless it has several values at each voxel."""
        if self.layers > 1:
            cause = f"has {self.layers} values at each voxel, like a time series or a colour (RGB) image"
            raise InputError(self.subject, cause, "Save the one frame or channel to use as a file of its own")
        return self


def check_size(subject: object, size: Sequence[int], components: int = 1) -> None:
    """Refuse a header whose `size` (voxels along each axis) is that of no image, or passes the limit."""
    count = math.prod(size) * components
    if len(size) < 2 or min(size) < 1 or not count:
        raise InputError(subject, "holds no 2-D or 3-D image", "Export the image again")
    if count > MAX_VOXELS:
        cause = f"claims {count:,} voxels, and the limit is {MAX_VOXELS:,}"
        raise InputError(subject, cause, "If the header is right, crop or downsample the image; else export it again")
