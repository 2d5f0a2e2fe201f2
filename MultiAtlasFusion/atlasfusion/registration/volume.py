"""A scan as registration sees it: always 3-D (a 2-D scan is one slice), at any coarser resolution."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import SimpleITK as sitk

from atlasfusion.grid import Box, Grid
from atlasfusion.registration.filters import convolve, gaussian_window, gradient, shrink
from atlasfusion.registration.sampling import resample

_FEWEST_VOXELS_AN_AXIS = 4
_PERCENTILE_SAMPLES = 200_000


def in_three_dimensions(image: sitk.Image) -> tuple[np.ndarray, Grid]:
    if image.GetDimension() == 2:
        image = sitk.JoinSeries([image], 0.0, min(image.GetSpacing()))
    return sitk.GetArrayFromImage(image), Grid.of(image)


@dataclass(frozen=True, eq=False)
class Volume:
    values: np.ndarray
    grid: Grid
    _coarser: dict[tuple[int, ...], "Volume"] = field(default_factory=dict, repr=False)

    @classmethod
    def scaled(cls, values: np.ndarray, grid: Grid) -> "Volume":
        """Intensities from 0 to 1, set by the voxels above the background and clipped of outliers."""
        content = values[values > values.min()]
        if not content.size:
            return cls(np.zeros(values.shape, np.float32), grid)
        low, high = np.percentile(content[:: 1 + content.size // _PERCENTILE_SAMPLES], (0.5, 99.8))
        # Keep the step from a stripped background to the tissue, but not the whole gulf to a padding value.
        low = max(values.min(), low - (high - low)) if high > low else values.min()
        return cls(np.clip((values - np.float32(low)) / np.float32(high - low), 0, 1), grid)

    def crop(self, box: Box) -> "Volume":
        if self.values[box].shape == self.values.shape:
            return self
        return Volume(np.ascontiguousarray(self.values[box]), self.grid.crop(box))

    def coarser(self, millimetres: float) -> "Volume":
        """With voxels of about that size along the axes that are finer than it."""
        shape = shape_at(self.grid, millimetres)
        if shape == self.grid.shape:
            return self
        if shape not in self._coarser:
            self._coarser[shape] = Volume(shrink(self.values, shape), self.grid.resized(shape))
        return self._coarser[shape]

    def seen_from(
        self, grid: Grid, transform: np.ndarray, displacement: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values at the voxels of `grid`, whose world `transform` takes to ours, and which of them we reach."""
        return resample(self.values, self._from_world @ transform @ grid.matrix, grid.shape, displacement)

    @cached_property
    def _from_world(self) -> np.ndarray:
        return np.linalg.inv(self.grid.matrix)

    def contrast(self, millimetres: float) -> "Volume":
        """Each voxel's deviation from its surroundings, in local standard deviations: blind to a bias field."""
        window = gaussian_window(np.minimum(millimetres / self.grid.spacing, np.array(self.grid.shape) - 1))
        deviation = self.values - convolve(self.values, window)
        variance = convolve(deviation * deviation, window)
        return Volume(deviation / np.sqrt(variance + (0.1 * variance.mean() + np.float32(1e-8))), self.grid)

    def edges(self) -> "Volume":
        """The strength of the edges, which two modalities share where their intensities do not."""
        slopes = gradient(convolve(self.values, gaussian_window([0.7] * 3)))
        slopes /= self.grid.spacing.astype(np.float32)[:, None, None, None]
        return Volume.scaled(np.sqrt((slopes * slopes).sum(axis=0)), self.grid)


def extended_axes(grid: Grid) -> np.ndarray:
    """The axes with more than one voxel: nothing moves along the others."""
    return np.flatnonzero(np.array(grid.shape) > 1)


def mean_spacing(grid: Grid) -> float:
    """The side of a cube as large as a voxel."""
    return float(np.exp(np.log(grid.spacing[extended_axes(grid)]).mean()))


def shape_at(grid: Grid, millimetres: float) -> tuple[int, ...]:
    shape = np.array(grid.shape)
    # Resampling blurs, which is not worth it for a few per cent fewer voxels.
    coarse = np.where(millimetres > 1.2 * grid.spacing, np.rint(shape * grid.spacing / millimetres), shape)
    return tuple(int(size) for size in np.maximum(coarse, np.minimum(shape, _FEWEST_VOXELS_AN_AXIS)))


def spacing_for(grid: Grid, voxels: int) -> float:
    """The finest size at which `grid` has at most `voxels`. Sizes come in fixed steps, so that atlases share them."""
    step = int(np.floor(3 * np.log2(grid.spacing[extended_axes(grid)].min()) + 1e-3))
    while np.prod(shape_at(grid, 2 ** (step / 3))) > voxels:
        step += 1
    return 2 ** (step / 3)


def box_around(grid: Grid, points: np.ndarray, millimetres: float | np.ndarray) -> Box | None:
    """The voxels of `grid` within a margin of the box around world `points`; None if that misses the grid."""
    indices, margin, shape = grid.to_index(points), millimetres / grid.spacing, np.array(grid.shape)
    starts = np.where(shape > 1, np.maximum(np.floor(indices.min(axis=0) - margin + 1e-3), 0), 0)
    stops = np.where(shape > 1, np.minimum(np.ceil(indices.max(axis=0) + margin - 1e-3) + 1, shape), 1)
    if (stops - starts < np.minimum(shape, 2)).any():
        return None
    return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))
