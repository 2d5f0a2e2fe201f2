"""Fusion at the scale of the structures, instead of that of the voxels.

Patches of five voxels suit a hippocampus in 1 mm voxels, whose thickness is about one voxel. On thicker structures
they see only noise. There patch and search grow with the thickness, and a large scan is fused in coarser voxels.
"""

from dataclasses import dataclass, replace

import numpy as np

from atlasfusion.filters import interpolate_separably, shrink
from atlasfusion.fusion.posteriors import StructurePosteriors, sparse_row
from atlasfusion.fusion.votes import WarpedAtlas, WarpedLibrary, as_volume
from atlasfusion.grid import typical_thickness

_MEASURED_ATLASES = 5
_PATCH_UNITS, _SEARCH_UNITS = 2, 3
_LEAST_COARSENING = 1.3  # Less is not worth the blur.
_MOST_VOXELS = 1_000_000  # Up to here a scan is fused in its own voxels.
_LARGEST_FINE_UNIT = 1.5  # In those voxels. Larger patches than that cost time, and lost accuracy on the atlases.


@dataclass(frozen=True)
class FusionScale:
    """`unit` is the length in millimetres that takes the place of a voxel; `shape` is that of the grid to fuse on."""

    unit: float
    shape: tuple[int, ...]

    @classmethod
    def of(cls, library: WarpedLibrary) -> "FusionScale":
        """From the thickness of the warped atlases' thinner structures."""
        shape, spacing = np.array(library.atlases[0].labels.shape), np.array(library.spacing)
        finest = float(spacing[shape > 1].min() if (shape > 1).any() else spacing.min())
        largest = library.most_labelled(_MEASURED_ATLASES)
        thickness = float(np.median([typical_thickness(one.labels, spacing) for one in largest]))
        if thickness < _LEAST_COARSENING * finest:
            return cls(finest, tuple(shape.tolist()))
        if shape.prod() <= _MOST_VOXELS:
            return cls(min(thickness, _LARGEST_FINE_UNIT * finest), tuple(shape.tolist()))
        # No coarser than it takes to reach the usual number of voxels, unless the unit then spans too many of them.
        unit = thickness
        while unit > _LARGEST_FINE_UNIT * finest and _coarse_shape(shape, spacing, unit).prod() < _MOST_VOXELS / 2:
            unit *= 0.95
        return cls(unit, tuple(_coarse_shape(shape, spacing, unit).tolist()))

    def radii(self, library: WarpedLibrary) -> dict[str, list[int]]:
        """`patch_radius` and `search_radius` along x, y and z, for a library on the grid to fuse on."""
        voxels = self.unit / np.array(library.spacing[::-1])
        patch, search = (np.ceil(units * voxels - 0.501).astype(int) for units in (_PATCH_UNITS, _SEARCH_UNITS))
        return {"patch_radius": patch.tolist(), "search_radius": np.maximum(search, 1).tolist()}

    def coarsen(self, library: WarpedLibrary) -> WarpedLibrary:
        """The library on the grid to fuse on: scans are averaged, and labels take the nearest voxel."""
        own = library.atlases[0].labels.shape
        if own == self.shape:
            return library

        def averaged(image: np.ndarray | None) -> np.ndarray | None:
            if image is None:
                return None
            volume = as_volume(image).astype(np.float32, copy=False)
            return shrink(volume, (1,) * (3 - len(own)) + self.shape).reshape(self.shape)

        atlases = [
            WarpedAtlas(
                one.name,
                nearest_voxels(one.labels, self.shape),
                averaged(one.image),
                None if one.reach is None else nearest_voxels(one.reach, self.shape),
            )
            for one in library.atlases
        ]
        spacing = np.array(library.spacing) * own / self.shape
        return replace(library, atlases=atlases, target=averaged(library.target), spacing=tuple(spacing.tolist()))


def _coarse_shape(shape: np.ndarray, spacing: np.ndarray, millimetres: float) -> np.ndarray:
    return np.where(millimetres > 1.2 * spacing, np.maximum(np.rint(shape * spacing / millimetres), 1), shape).astype(
        int
    )


def nearest_voxels(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A label map's or a mask's field of view in `shape` voxels."""
    along = (((np.arange(new) + 0.5) * old / new).astype(int) for old, new in zip(labels.shape, shape, strict=True))
    return labels[np.ix_(*along)]


def enlarge(posteriors: StructurePosteriors, shape: tuple[int, ...]) -> StructurePosteriors:
    """The posteriors on a finer 3-D grid with the same field of view, interpolated linearly."""
    if posteriors.shape == shape:
        return posteriors
    parts, steps = [], np.array(posteriors.shape) / shape
    for index in range(posteriors.table.shape[0]):
        box = posteriors.box(index, 1)
        starts, stops = np.array([(axis.start, axis.stop) for axis in box]).T
        first, last = starts * shape // posteriors.shape, -(-stops * shape // posteriors.shape)
        places = (first + 0.5) * steps - 0.5 - starts
        values = interpolate_separably(posteriors.dense(index, box), steps, places, tuple(last - first))
        parts.append(sparse_row(shape, tuple(map(slice, first.tolist(), last.tolist())), values))
    return StructurePosteriors.of_rows(shape, parts)
