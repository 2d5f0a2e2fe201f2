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
        found = self._improved(context, guesses, searched)
        if self._near.values.size < target.values.size / 3:
            # An organ can move against its surroundings, so it is also sought nearly alone.
            found += self._improved(self._near, [], starts.by_search(self._near, target, tilts, 3))
        return self._best_of(found)

    def second_guess(self, hint: np.ndarray | None) -> np.ndarray:
        """Try the atlas any way up, and only near `hint`, where the other atlases put the anatomy, if they agree."""
        upright = starts.upright(self.atlas.grid, self.target.grid)
        turns = [turn @ upright for turn in starts.rotations(self.target.grid, any_way_up=True)]
        searched = starts.by_search(self._context, self._target, turns, 8)
        if hint is None:
            return self._best_of(self._improved(self._context, [], searched[:6]))
        centre = self.atlas.centre
        guesses = [starts.placing(tilt @ upright, centre, hint) for tilt in starts.rotations(self.target.grid)]
        searched = [one for one in searched if self.is_near(one, hint)][:3]
        found = self._improved(self._near, guesses, guesses[:1] + searched)
        best = self._best_of([one for one in found if self.is_near(one, hint)] + guesses[:1])
        return best if self.is_near(best, hint) else guesses[0]

    def is_near(self, transform: np.ndarray, hint: np.ndarray) -> bool:
        return bool(np.linalg.norm(transform_points(transform, self.atlas.centre) - hint) < self.atlas.size / 6)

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

    def _improved(self, fixed: Volume, guesses: list[np.ndarray], entrants: list[np.ndarray]) -> list[np.ndarray]:
        """The `entrants` and the two best `guesses`, after a few coarse steps each."""
        stop_if_abandoned()
        fit = self._fit(fixed, _COARSE_VOXELS, entrants[0])
        entrants = sorted(guesses, key=fit.similarity, reverse=True)[:2] + entrants
        return [fit.improve(one, 8, stiffness=0.2) for one in starts.distinct(entrants, fit.grid, fit.spacing.min())]

    def _best_of(self, candidates: list[np.ndarray]) -> np.ndarray:
        """The best match both near the labels and in their wider surroundings, after a few finer steps."""
        near, context = (self._fit(fixed, _MIDDLE_VOXELS, candidates[0]) for fixed in (self._near, self._context))

        def score(transform: np.ndarray) -> float:
            return 2 * near.similarity(transform) + context.similarity(transform)

        finalists = starts.distinct(sorted(candidates, key=score, reverse=True), near.grid, 2 * near.spacing.min())[:3]
        return max((near.improve(finalist, 4, stiffness=0.1) for finalist in finalists), key=score)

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
