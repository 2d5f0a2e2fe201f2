"""A scan as registration sees it: always 3-D (a 2-D scan is one slice), at any coarser resolution.

An atlas in memory, with the whereabouts of its labels.

The scan to segment, and the part of it that the user asks for.
"""

import threading
from dataclasses import dataclass, field
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.grid import Box, Grid, bounding_box
from atlasfusion.library.atlas import Atlas
from atlasfusion.registration.cache import digest
from atlasfusion.registration.filters import convolve, gaussian_window, gradient, shrink
from atlasfusion.registration.warp import resample

_FEWEST_VOXELS_AN_AXIS = 4
_PERCENTILE_SAMPLES = 200_000
_OUTLINE_DIRECTIONS = np.random.default_rng(0).normal(size=(64, 3))
_LEAST_MARGIN_VOXELS = 6
KEPT_VOXELS = 10_000_000  # About 110 MB.

_kept: "WeakKeyDictionary[Atlas, PreparedAtlas]" = WeakKeyDictionary()
_keeping = threading.Lock()


def in_three_dimensions(image: sitk.Image) -> tuple[np.ndarray, Grid]:
    if image.GetDimension() == 2:
        image = sitk.JoinSeries([image], 0.0, min(image.GetSpacing()))
    return sitk.GetArrayFromImage(image), Grid.of(image)


@dataclass(frozen=True, eq=False)
class Scan:
    values: np.ndarray
    grid: Grid
    _coarser: dict[tuple[int, ...], "Scan"] = field(default_factory=dict, repr=False)

    @classmethod
    def scaled(cls, values: np.ndarray, grid: Grid) -> "Scan":
        """Intensities from 0 to 1, set by the voxels above the background and clipped of outliers."""
        content = values[values > values.min()]
        if not content.size:
            return cls(np.zeros(values.shape, np.float32), grid)
        low, high = np.percentile(content[:: 1 + content.size // _PERCENTILE_SAMPLES], (0.5, 99.8))
        # Keep the step from a stripped background to the tissue, but not the whole gulf to a padding value.
        low = max(values.min(), low - (high - low)) if high > low else values.min()
        return cls(np.clip((values - np.float32(low)) / np.float32(high - low), 0, 1), grid)

    def crop(self, box: Box) -> "Scan":
        if self.values[box].shape == self.values.shape:
            return self
        return Scan(np.ascontiguousarray(self.values[box]), self.grid.crop(box))

    def coarser(self, millimetres: float) -> "Scan":
        """With voxels of about that size along the axes that are finer than it."""
        shape = shape_at(self.grid, millimetres)
        if shape == self.grid.shape:
            return self
        if shape not in self._coarser:
            self._coarser[shape] = Scan(shrink(self.values, shape), self.grid.resized(shape))
        return self._coarser[shape]

    def seen_from(
        self, grid: Grid, transform: np.ndarray, displacement: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values at the voxels of `grid`, whose world `transform` takes to ours, and which of them we reach."""
        return resample(self.values, self._from_world @ transform @ grid.matrix, grid.shape, displacement)

    @cached_property
    def _from_world(self) -> np.ndarray:
        return np.linalg.inv(self.grid.matrix)

    def contrast(self, millimetres: float) -> "Scan":
        """Each voxel's deviation from its surroundings, in local standard deviations: blind to a bias field."""
        window = gaussian_window(np.minimum(millimetres / self.grid.spacing, np.array(self.grid.shape) - 1))
        deviation = self.values - convolve(self.values, window)
        variance = convolve(deviation * deviation, window)
        return Scan(deviation / np.sqrt(variance + (0.1 * variance.mean() + np.float32(1e-8))), self.grid)

    def edges(self) -> "Scan":
        """The strength of the edges, which two modalities share where their intensities do not."""
        slopes = gradient(convolve(self.values, gaussian_window([0.7] * 3)))
        slopes /= self.grid.spacing.astype(np.float32)[:, None, None, None]
        return Scan.scaled(np.sqrt((slopes * slopes).sum(axis=0)), self.grid)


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


def prepare(atlas: Atlas) -> "PreparedAtlas":
    """Every stage and every target needs each atlas again, so as many as fit stay in memory with their library."""
    with _keeping:
        if atlas in _kept:
            return _kept[atlas]
    prepared = PreparedAtlas.of(*atlas.load())
    with _keeping:
        if sum(one.image.size for one in (prepared, *_kept.values())) <= KEPT_VOXELS:
            _kept[atlas] = prepared
    return prepared


@dataclass(frozen=True, eq=False)
class PreparedAtlas:
    """`image` holds the atlas's own intensities; `labels` lies on the same grid and is not empty."""

    image: np.ndarray
    labels: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, image: sitk.Image, labels: sitk.Image) -> "PreparedAtlas":
        values, grid = in_three_dimensions(image)
        return cls(values, sitk.GetArrayFromImage(labels).reshape(grid.shape), grid)

    @cached_property
    def volume(self) -> Scan:
        return Scan.scaled(self.image, self.grid)

    @cached_property
    def outline(self) -> np.ndarray:
        """World points at the extremes of the labels, whose box stays tight under any rotation."""
        labelled = self.labels != 0
        z, y = np.nonzero(labelled.any(axis=2))
        rows = labelled[z, y]
        ends = np.concatenate([rows.argmax(axis=1), rows.shape[1] - 1 - rows[:, ::-1].argmax(axis=1)])
        indices = np.stack([np.tile(z, 2), np.tile(y, 2), ends], axis=1)
        points = self.grid.to_world(indices)
        extremes = [(_OUTLINE_DIRECTIONS @ points.T).argmax(axis=1), indices.argmin(axis=0), indices.argmax(axis=0)]
        return points[np.unique(np.concatenate(extremes))]

    @property
    def centre(self) -> np.ndarray:
        """The middle of the box around the labels."""
        indices = self.grid.to_index(self.outline)
        return self.grid.to_world((indices.min(axis=0) + indices.max(axis=0)) / 2)

    @cached_property
    def size(self) -> float:
        """The mean side of the box around the labels, in millimetres."""
        sides = (np.ptp(self.grid.to_index(self.outline), axis=0) + 1) * self.grid.spacing
        return float(sides[extended_axes(self.grid)].mean())

    def surroundings(self, share: float) -> Box:
        """The box around the labels, with a margin of that share of their size."""
        margin = np.maximum(
            share * max(self.size, 4 * _LEAST_MARGIN_VOXELS * mean_spacing(self.grid)), 2 * self.grid.spacing
        )
        box = box_around(self.grid, self.outline, margin)
        assert box is not None  # The labels lie on this grid.
        return box

    @property
    def label_values(self) -> np.ndarray:
        """The labels in use, without the background. Each shows at the start of a run of equal voxels."""
        flat = self.labels.ravel()
        return np.setdiff1d(np.append(flat[1:][flat[1:] != flat[:-1]], flat[0]), [0]).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Target:
    """`image` holds the scan's own intensities, in three dimensions even if the scan has `ndim` 2.

    `mask` is the user's region on the same grid, and `region` the box around it.
    """

    name: str
    ndim: int
    image: np.ndarray
    volume: Scan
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
        return cls(name, image.GetDimension(), values, Scan.scaled(values, grid), mask, region, key)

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
