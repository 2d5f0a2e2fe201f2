"""The affine stage: find the neighbourhood of an atlas's labels in the target.

The atlas is the fixed image here, so that only the anatomy around its labels counts, however wide
either field of view is. Transforms in this file run from the atlas's world to the target's.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from atlasfusion.grid import transform_points
from atlasfusion.parallel import stop_if_abandoned
from atlasfusion.registration import starts
from atlasfusion.registration.elastix import Elastix
from atlasfusion.registration.itk_stages import Pair, affine_by_elastix, affine_by_simpleitk
from atlasfusion.registration.linear import AffineFit
from atlasfusion.registration.prepared import PreparedAtlas
from atlasfusion.registration.volume import Volume, spacing_for

_COARSE_VOXELS, _MIDDLE_VOXELS, _FINE_VOXELS = 3_000, 12_000, 60_000
_SEARCH_MARGIN, _FIT_MARGIN = 0.6, 0.25  # Shares of the size of the labelled anatomy.


@dataclass
class Placer:
    atlas: PreparedAtlas
    target: Volume
    same_modality: bool

    def first_guess(self) -> np.ndarray:
        """The best of the header, the image centres, the moments and a search over the whole target."""
        atlas, target, context = self._whole, self._target, self._context
        upright = starts.upright(atlas.grid, target.grid)
        moments, scale = starts.by_moments(atlas, target)
        tilts = [tilt @ upright for tilt in starts.rotations(target.grid)]
        guesses = [starts.placing(upright, atlas.grid.centre, target.grid.centre), moments]
        if np.allclose(upright, np.eye(3)):
            guesses.append(np.eye(4))
        searched = starts.by_search(context, target, tilts, 2)
        if not 0.85 < scale < 1 / 0.85:
            searched += starts.by_search(context, target, [scale * tilt for tilt in tilts], 1)
        if context.values.size < atlas.values.size / 3:
            searched += starts.by_search(atlas, target, tilts, 1)
        return self._best_of(guesses, searched)

    def second_guess(self, hint: np.ndarray | None) -> np.ndarray:
        """Try the atlas any way up, and only near `hint`, where the other atlases put the anatomy, if they agree."""
        upright = starts.upright(self.atlas.grid, self.target.grid)
        turns = [turn @ upright for turn in starts.rotations(self.target.grid, any_way_up=True)]
        searched = starts.by_search(self._context, self._target, turns, 8)
        if hint is None:
            return self._best_of([], searched[:6])
        centre = self.atlas.centre
        guesses = [starts.placing(tilt @ upright, centre, hint) for tilt in starts.rotations(self.target.grid)]
        near = [one for one in searched if np.linalg.norm(transform_points(one, centre) - hint) < self.atlas.size / 3]
        return self._best_of(guesses, guesses[:1] + near[:3])

    def by_correlation(self, start: np.ndarray, elastix: Elastix | None, scratch: Path) -> np.ndarray:
        """The affine stage of elastix, or of SimpleITK without it; the start is kept if it matches better."""
        fit = self._fit(self._near, _MIDDLE_VOXELS, start)
        window = 4 * float(fit.spacing.min())
        pair = Pair.of(Volume(fit.correlation.fixed, fit.grid).contrast(window), fit.moving.contrast(window), start)
        correction = affine_by_elastix(pair, False, elastix, scratch) if elastix else affine_by_simpleitk(pair)
        return max(start @ correction, start, key=fit.similarity) if np.isfinite(correction).all() else start

    def by_information(self, start: np.ndarray, elastix: Elastix, scratch: Path) -> np.ndarray:
        near = self.atlas.volume.crop(self.atlas.surroundings(_FIT_MARGIN))
        millimetres = spacing_for(near.grid, 4 * _FINE_VOXELS)
        pair = Pair.of(near.coarser(millimetres), self.target.coarser(millimetres), start)
        return start @ affine_by_elastix(pair, True, elastix, scratch)

    def polish(self, transform: np.ndarray) -> np.ndarray:
        """The last steps, on local correlation, which a bias field does not mislead."""
        transform = self._fit(self._near, _MIDDLE_VOXELS, transform).improve(transform, 8)
        if self._near.values.size > 8 * _MIDDLE_VOXELS:
            transform = self._fit(self._near, _FINE_VOXELS, transform).improve(transform, 4)
        return transform

    def similarity(self, transform: np.ndarray) -> float:
        return self._fit(self._near, _MIDDLE_VOXELS, transform).similarity(transform)

    def _best_of(self, guesses: list[np.ndarray], entrants: list[np.ndarray]) -> np.ndarray:
        """Improve the `entrants` and the two best `guesses` for a few steps, and keep the best match."""
        coarse = self._fit(self._context, _COARSE_VOXELS, entrants[0])
        middle = self._fit(self._context, _MIDDLE_VOXELS, entrants[0])
        voxel = float(coarse.spacing.min())
        entrants = starts.distinct(sorted(guesses, key=coarse.similarity)[:-3:-1] + entrants, coarse.grid, voxel)
        improved = [coarse.improve(entrant, 8, stiffness=0.2) for entrant in entrants]
        stop_if_abandoned()
        finalists = starts.distinct(sorted(improved, key=middle.similarity, reverse=True), coarse.grid, voxel)[:2]
        return max((middle.improve(finalist, 4, stiffness=0.1) for finalist in finalists), key=middle.similarity)

    @cached_property
    def _whole(self) -> Volume:
        return self._comparable(self.atlas.volume)

    @cached_property
    def _context(self) -> Volume:
        return self._whole.crop(self.atlas.surroundings(_SEARCH_MARGIN))

    @cached_property
    def _near(self) -> Volume:
        return self._whole.crop(self.atlas.surroundings(_FIT_MARGIN))

    @cached_property
    def _target(self) -> Volume:
        return self._comparable(self.target)

    def _comparable(self, volume: Volume) -> Volume:
        return volume if self.same_modality else volume.edges()

    def _fit(self, fixed: Volume, voxels: int, transform: np.ndarray) -> AffineFit:
        millimetres = spacing_for(fixed.grid, voxels)
        steps_larger = round(float(np.log2(abs(np.linalg.det(transform)))))
        return AffineFit(fixed.coarser(millimetres), self._target.coarser(millimetres * 2 ** (steps_larger / 3)))
