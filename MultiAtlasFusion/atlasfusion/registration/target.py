"""The scan to segment, and the part of it that the user asks for."""

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.grid import Box, Grid, bounding_box
from atlasfusion.registration.cache import digest
from atlasfusion.registration.volume import Volume, box_around, extended_axes, in_three_dimensions


@dataclass(frozen=True, eq=False)
class Target:
    """`image` holds the scan's own intensities, in three dimensions even if the scan has `ndim` 2.

    `mask` is the user's region on the same grid, and `region` the box around it.
    """

    name: str
    ndim: int
    image: np.ndarray
    volume: Volume
    mask: np.ndarray | None
    region: Box | None
    key: str

    @classmethod
    def of(cls, image: sitk.Image, name: str, mask: np.ndarray | None = None) -> "Target":
        values, grid = in_three_dimensions(image)
        if values.min() == values.max():
            raise InputError(name, "has the same value in every voxel", "Give a scan as the target")
        if len(extended_axes(grid)) < 2:
            raise InputError(name, "is a single line of voxels", "Give a 2-D or 3-D scan as the target")
        mask = None if mask is None else mask.reshape(grid.shape)
        region = None if mask is None else bounding_box(mask)
        key = digest(values, grid.matrix, region)
        return cls(name, image.GetDimension(), values, Volume.scaled(values, grid), mask, region, key)

    @property
    def grid(self) -> Grid:
        return self.volume.grid

    @property
    def whole(self) -> Box:
        return tuple(slice(0, size) for size in self.grid.shape)

    def near_region(self, millimetres: float | np.ndarray) -> Box:
        """The user's region with a margin; without a region, everything."""
        if self.region is None:
            return self.whole
        margin = np.maximum(millimetres, self.grid.spacing)
        return box_around(self.grid, self.grid.crop(self.region).corners(), margin) or self.whole
