"""A library's atlases on one target, ready for fusion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from atlasfusion.fusion.warped import NativeLabels, WarpedAtlas, WarpedLibrary
from atlasfusion.grid import Box, Grid
from atlasfusion.io.library import Atlas
from atlasfusion.registration.judge import Verdict
from atlasfusion.registration.prepared import prepare
from atlasfusion.registration.target import Target
from atlasfusion.registration.warp import Warp


@dataclass(frozen=True, eq=False)
class RegisteredAtlas:
    """`labels`, `image` (the atlas's own intensities) and `reach` lie in the box of the `Registered` that holds it."""

    atlas: Atlas
    warp: Warp
    labels: np.ndarray
    image: np.ndarray
    reach: np.ndarray
    affine_similarity: float
    verdict: Verdict


@dataclass(frozen=True, eq=False)
class Registered:
    """Arrays are 3-D, and cover `box` of the target: the atlases' labels and a margin. `poor`: all match badly."""

    target: Target
    box: Box
    atlases: Sequence[RegisteredAtlas]
    poor: bool
    record: dict[str, Any]

    @property
    def grid(self) -> Grid:
        return self.target.grid.crop(self.box)

    @property
    def scan_box(self) -> Box:
        """The box in the scan's own two or three dimensions."""
        return self.box[-self.target.ndim :]

    def best(self, count: int) -> "Registered":
        """Only the `count` atlases that match best."""
        ranked = sorted(self.atlases, key=lambda one: (-one.verdict.similarity, one.atlas.name))[:count]
        return replace(self, atlases=[one for one in self.atlases if one in ranked])

    def for_fusion(self) -> WarpedLibrary:
        """In the scan's own two or three dimensions."""
        atlases = [
            WarpedAtlas(
                one.atlas.name,
                self._as_scan(one.labels),
                self._as_scan(one.image),
                None if one.reach.all() else self._as_scan(one.reach),
                partial(self._native, one),
            )
            for one in self.atlases
        ]
        target = np.ascontiguousarray(self._as_scan(self.target.image[self.box]))
        return WarpedLibrary(atlases, target, tuple(self.grid.spacing[-self.target.ndim :].tolist()))

    def on_whole_scan(self, labels: np.ndarray) -> np.ndarray:
        """Fused labels of the box, on the scan's whole grid, and background outside the user's region."""
        whole = np.zeros(self.target.grid.shape, labels.dtype)
        whole[self.box] = labels
        if self.target.mask is not None:
            whole *= self.target.mask
        return self._as_scan(whole)

    def _as_scan(self, array: np.ndarray) -> np.ndarray:
        return array[0] if self.target.ndim == 2 else array

    def _native(self, one: RegisteredAtlas) -> NativeLabels:
        atlas = prepare(one.atlas)
        positions = one.warp.positions(self.grid, atlas.grid)
        if self.target.ndim == 3:
            return NativeLabels(atlas.labels, tuple(atlas.grid.spacing.tolist()), positions)
        in_plane = np.array(atlas.grid.shape) > 1
        return NativeLabels(
            atlas.labels.squeeze(), tuple(atlas.grid.spacing[in_plane].tolist()), positions[in_plane, 0]
        )
