"""Keeps the results of patch searches, for several fusions of the same warped atlases."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from atlasfusion.fusion.warped import WarpedAtlas


@dataclass(frozen=True, eq=False)
class _Search:
    target: np.ndarray | None
    voxels: np.ndarray
    matches: np.ndarray


class SearchCache:
    """Give one to each `fuse_warped` call on a target: `patch` and `joint` then search each atlas once.

    Atlases and target are recognised by identity. A search serves any call whose disputed voxels it covers,
    so fuse all the atlases first and subsets later.
    """

    def __init__(self) -> None:
        self._searches: dict[tuple[WarpedAtlas, Hashable], _Search] = {}

    def get(
        self, atlas: WarpedAtlas, settings: Hashable, target: np.ndarray | None, voxels: np.ndarray
    ) -> np.ndarray | None:
        search = self._searches.get((atlas, settings))
        if search is None or search.target is not target or len(search.voxels) < len(voxels):
            return None
        places = np.searchsorted(search.voxels, voxels).clip(max=len(search.voxels) - 1)
        return search.matches[places] if np.array_equal(search.voxels[places], voxels) else None

    def put(
        self, atlas: WarpedAtlas, settings: Hashable, target: np.ndarray | None, voxels: np.ndarray, matches: np.ndarray
    ) -> None:
        order = np.argsort(voxels, kind="stable")
        self._searches[atlas, settings] = _Search(target, voxels[order], matches[order])
