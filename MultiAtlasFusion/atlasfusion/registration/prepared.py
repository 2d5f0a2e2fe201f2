"""An atlas in memory, with the whereabouts of its labels."""

import threading
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import SimpleITK as sitk

from atlasfusion.grid import Box, Grid
from atlasfusion.io.atlas import Atlas
from atlasfusion.registration.volume import Volume, box_around, extended_axes, in_three_dimensions, mean_spacing

_OUTLINE_DIRECTIONS = np.random.default_rng(0).normal(size=(64, 3))
_LEAST_MARGIN_VOXELS = 6
KEPT_VOXELS = 10_000_000  # About 110 MB.

_kept: "WeakKeyDictionary[Atlas, PreparedAtlas]" = WeakKeyDictionary()
_keeping = threading.Lock()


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
    def volume(self) -> Volume:
        return Volume.scaled(self.image, self.grid)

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
