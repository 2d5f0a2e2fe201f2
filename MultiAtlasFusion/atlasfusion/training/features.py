"""What the learned correction sees: for one structure, a row of numbers at each voxel near its boundary.

Rows are read along the axes of the library's common space, so a scan's axis order and tilt do not matter.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.special import logit

from atlasfusion.fusion.intensities import Intensities
from atlasfusion.fusion.posteriors import StructurePosteriors
from atlasfusion.fusion.votes import WarpedLibrary, as_volume, cube_offsets, read_box, strides_of
from atlasfusion.grid import Box
from atlasfusion.registration.filters import convolve, gaussian_window
from atlasfusion.training.cross_validation import Arrays
from atlasfusion.training.selection import UNTRAINED, FusionCache, FusionConfig

VIEWS = (UNTRAINED, FusionConfig("majority"), FusionConfig("patch"))

_CUBE, _WIDE = cube_offsets([1] * 3), cube_offsets([2] * 3)
_STAR, _BALL = _CUBE[np.abs(_CUBE).sum(axis=1) <= 1], _WIDE[(_WIDE**2).sum(axis=1) <= 6]
_SHELL, _SPOKES = _CUBE[_CUBE.any(axis=1)], _STAR[_STAR.any(axis=1)]
_SLICES = np.arange(-2, 3)
_WAVES = np.random.RandomState(0).normal(size=(3, 12)).astype(np.float32)  # NumPy keeps this stream for ever.
_REACH = 6
_BAND = 0.02  # A voxel is in doubt unless its smoothed posterior is this close to 0 or 1.
_ROWS_AT_ONCE = 20_000


def appearance(warped: WarpedLibrary, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The target and the mean warped atlas, in standard deviations `near` the labels, without a bias field."""
    assert warped.target is not None
    images = [one.image for one in warped.atlases if one.image is not None]
    reaches = [None if one.reach is None else as_volume(one.reach) for one in warped.atlases]
    scaled = Intensities(warped.target, images, reaches, "percentile")
    image = scaled.target().clip(-1, 2)
    expected = sum(scaled.atlas(index).clip(-1, 2) for index in range(len(images))) / np.float32(len(images))
    spacing = np.pad(warped.spacing, (3 - len(warped.spacing), 0), constant_values=np.inf)
    image -= convolve(image - expected, gaussian_window(6 * spacing.min() / spacing))
    sample = image[near] if near.any() else image
    mean, deviation = sample.mean(), sample.std() + np.float32(1e-3)
    return (image - mean) / deviation, (expected - mean) / deviation


@dataclass(frozen=True, eq=False)
class FeatureMaps:
    """One target: `image` and `expected` as from `appearance`, and the posteriors of each of `VIEWS`.

    `steps` takes a step along the library's axes to the target's voxels. `fineness` is the share of a step
    that a length takes along each of the library's axes: less across thick slices.
    """

    image: np.ndarray
    expected: np.ndarray
    views: Sequence[StructurePosteriors]
    steps: np.ndarray
    fineness: np.ndarray

    @classmethod
    def of(
        cls, fusion_cache: FusionCache, labels: Sequence[int], steps: np.ndarray, lengths: np.ndarray
    ) -> "FeatureMaps":
        """`lengths` are the library's voxel sizes."""
        views = [StructurePosteriors.of(fusion_cache(view).posteriors, labels) for view in VIEWS]
        image, expected = appearance(
            fusion_cache.warped, convolve(views[0].background, gaussian_window([2] * 3)) < 0.98
        )
        return cls(image.astype(np.float16), expected.astype(np.float16), views, steps, lengths.min() / lengths)

    def to_arrays(self) -> Arrays:
        table = sparse.vstack([view.table for view in self.views], format="csr")
        plain = {name: getattr(self, name) for name in ("image", "expected", "steps", "fineness")}
        return plain | {"shares": table.data, "voxels": table.indices, "starts": table.indptr}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "FeatureMaps":
        image, rows = arrays["image"], len(arrays["starts"]) - 1
        table = sparse.csr_array((arrays["shares"], arrays["voxels"], arrays["starts"]), (rows, image.size))
        each = rows // len(VIEWS)
        views = [StructurePosteriors(image.shape, table[start : start + each]) for start in range(0, rows, each)]
        return cls(image, arrays["expected"], views, arrays["steps"], arrays["fineness"])

    def varied(self, random: np.random.Generator) -> "FeatureMaps":
        """As if the scan had a slightly different contrast, size and tilt."""
        gain, bend, offset = random.normal((1, 0, 0), (0.15, 0.05, 0.15)).tolist()
        scans = (values.astype(np.float32) for values in (self.image, self.expected))
        image, expected = (gain * values + bend * (values * values - 1) + offset for values in scans)
        turn = np.cross(np.eye(3), random.normal(0, 0.1, 3)) * np.minimum.outer(self.fineness, self.fineness) ** 2
        change = np.diag(random.normal(1, 0.07, 3)) + turn
        return replace(self, image=image, expected=expected, steps=self.steps @ change)

    @cached_property
    def scale(self) -> np.ndarray:
        """The target's voxels to a unit of length, along each of its axes."""
        return np.linalg.norm(self.steps * self.fineness, axis=1) * (np.array(self.image.shape) > 1)

    def smooth(self, values: np.ndarray, sigma: float) -> np.ndarray:
        return convolve(values, gaussian_window(sigma * self.scale))

    def offsets(self, pattern: np.ndarray) -> np.ndarray:
        """In the target's voxels. Across thick slices a pattern shrinks, but still reaches the next one."""
        own = np.sign(pattern) * np.maximum(np.rint(np.abs(pattern) * self.fineness), 1)
        return np.rint(own @ self.steps.T).astype(int) * (np.array(self.image.shape) > 1)

    @cached_property
    def scans(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The maps that all structures share, each with the pattern in which it is read."""
        image = self.image.astype(np.float32)
        return [
            (image, _BALL),
            (self.smooth(image, 1), 3 * _SHELL),
            (self.smooth(image, 2), 6 * _SHELL),
            (image - self.expected, _CUBE),
        ]


class BoundaryFeatures:
    """The voxels that are in doubt for one structure, and their rows."""

    def __init__(self, evidence: FeatureMaps, index: int) -> None:
        self.evidence, self.index, self.views = evidence, index, evidence.views
        self.margin = np.abs(evidence.offsets(_REACH * _SHELL)).max(axis=0)
        shape = evidence.image.shape
        claimed = np.unravel_index(np.concatenate([view.row(index)[0] for view in evidence.views[:2]]), shape)
        self.box: Box = tuple(
            slice(max(int(along.min()) - extra, 0), min(int(along.max()) + 1 + extra, size))
            if len(along)
            else slice(0, 1)
            for along, extra, size in zip(claimed, self.margin.tolist(), shape, strict=True)
        )
        self.own = [view.dense(index, self.box) for view in self.views]
        smooth = evidence.smooth((self.own[0] + self.own[1]) / 2, 0.8)
        self.points = np.argwhere((smooth > _BAND) & (smooth < 1 - _BAND))
        self.certain = self._flat(np.argwhere(smooth >= 1 - _BAND))
        self.voxels = self._flat(self.points)

    def _flat(self, points: np.ndarray) -> np.ndarray:
        return (points + [axis.start for axis in self.box]) @ strides_of(self.evidence.image.shape)

    def rows(self, chosen: np.ndarray | slice = slice(None)) -> Iterator[np.ndarray]:
        """Of the `chosen` among `voxels`, in parts of a bounded size."""
        points = self.points[chosen]
        if not len(points):
            return
        maps = [
            (np.pad(values, self.margin[:, None], "edge"), self.evidence.offsets(pattern))
            for values, pattern in self._maps()
        ]
        strides = strides_of(maps[0][0].shape)
        profiles, (centre, spread) = self._profiles(self.own[0], 1 - self.views[0].background[self.box]), self._extent()
        for start in range(0, len(points), _ROWS_AT_ONCE):
            part = points[start : start + _ROWS_AT_ONCE]
            flat = ((part + self.margin) @ strides)[:, None]
            columns = [values.take(flat + offsets @ strides) for values, offsets in maps]
            columns += [2 * profile - 1 for profile in profiles(part, _SLICES)]
            place = ((self._along_library(part) - centre) / spread).astype(np.float32)
            labels = np.zeros((len(part), self.views[0].table.shape[0]), np.float32)
            labels[:, self.index] = 1
            yield np.hstack([*columns, place, np.sin(place @ _WAVES), np.cos(place @ _WAVES), labels])

    def second_rows(self, first: StructurePosteriors) -> np.ndarray:
        """Few numbers, all from the `first` stage's answer: at the voxel, around it, and across its three slices."""
        own, foreground = first.dense(self.index, self.box), 1 - first.background[self.box]
        at = tuple(self.points.T)
        shares = self._profiles(own, foreground)(self.points, np.zeros(1))[1::2]
        columns = [own[at], *(self.evidence.smooth(own, sigma)[at] for sigma in (0.7, 1.5)), foreground[at]]
        columns += [foreground[at] * share[:, 0] for share in shares]
        return logit(np.stack(columns, axis=1).clip(0.005, 0.995)).astype(np.float32)

    def _maps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        smooth, own = self.evidence.smooth, self.own[0]
        scans = [(read_box(values, self.box), pattern) for values, pattern in self.evidence.scans]
        image, background = scans[0][0], self.views[0].background[self.box]
        near, weighted, mean = smooth(np.stack([own, own * image, image]), 2)
        inside, outside = weighted / (near + 0.01), (mean - weighted) / (1.01 - near)
        return [
            *scans,
            (2 * own - 1, _CUBE),
            (2 * near - 1, np.vstack([_STAR, 3 * _SHELL, 6 * _SPOKES])),
            (np.log((own + 0.01) / (1.01 - own.clip(max=1))) / 2, _STAR),
            *((2 * (other - own), _STAR) for other in self.own[1:]),
            (2 * (1 - own - background), np.vstack([_STAR, 2 * _SPOKES])),
            (image - inside, _STAR[3:4]),
            (image - outside, _STAR[3:4]),
        ]

    def _profiles(self, own: np.ndarray, foreground: np.ndarray) -> Callable[..., list[np.ndarray]]:
        """For each axis the structure's size by slice, and its share against its neighbours: tracers go by slices.

        The function reads them at some points, in the slices that lie some steps away.
        """
        near = np.argwhere(self.evidence.smooth(own, 2) > 0.01)
        thickness = np.abs(self._along_library(np.eye(3))).max(axis=0)
        middle, count = np.array(own.shape) // 2, 2 * sum(own.shape)

        def slices_of(points: np.ndarray) -> np.ndarray:
            return np.rint(self._along_library(points - middle) / thickness).astype(int).T + count // 2

        profiles = []
        for slices in slices_of(near):
            sizes, totals = (np.bincount(slices, values[tuple(near.T)], count) for values in (own, foreground))
            profiles.append((sizes / (sizes.max() + 1e-6), (sizes + 0.1) / (np.maximum(totals, sizes) + 0.2)))

        def read(points: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
            return [
                profile.take(slices[:, None] + np.rint(steps / step).astype(int), mode="clip").astype(np.float32)
                for slices, step, pair in zip(slices_of(points), thickness, profiles, strict=True)
                for profile in pair
            ]

        return read

    def _along_library(self, points: np.ndarray) -> np.ndarray:
        return points @ np.linalg.pinv(self.evidence.steps).T

    def _extent(self) -> tuple[np.ndarray, np.ndarray]:
        weights = self.own[0] if self.own[0].any() else np.ones_like(self.own[0])
        places, weights = self._along_library(np.argwhere(weights)), weights[weights > 0]
        centre = np.average(places, axis=0, weights=weights)
        return centre, np.sqrt(np.average((places - centre) ** 2, axis=0, weights=weights) + 0.25)


@cache
def row_lengths(structures: int) -> tuple[int, int]:
    """The numbers in a row of the first stage, and of the second."""
    shape = (1, 1, 2)
    view = StructurePosteriors.of_rows(shape, [(np.array([0]), np.array([0.5]))] * structures)
    boundary = BoundaryFeatures(
        FeatureMaps(np.zeros(shape), np.zeros(shape), [view] * len(VIEWS), np.eye(3), np.ones(3)), 0
    )
    return next(boundary.rows()).shape[1], boundary.second_rows(view).shape[1]
