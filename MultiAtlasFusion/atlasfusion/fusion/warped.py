"""What fusion works on: atlases that lie on the target's grid. All axes are in NumPy's order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class NativeLabels:
    """An atlas's labels on its own grid, for the methods that read them through the transform.

    `coordinates` has shape (ndim, *target shape): each target voxel's continuous index into `labels`.
    """

    labels: np.ndarray
    spacing: tuple[float, ...]
    coordinates: np.ndarray


@dataclass(frozen=True, eq=False)
class WarpedAtlas:
    """`labels` holds the atlas's own values and `image` its own intensities, finite but not normalised.

    `reach` is False where the atlas's field of view ends, so that it abstains; None means it reaches everywhere.
    `native` builds the labels on their own grid when called, since they are large and few methods need them.
    """

    name: str
    labels: np.ndarray
    image: np.ndarray | None = None
    reach: np.ndarray | None = None
    native: Callable[[], NativeLabels] | None = None


@dataclass(frozen=True, eq=False)
class WarpedLibrary:
    """The atlases, the target's intensities (finite, not normalised) and the voxel size in millimetres."""

    atlases: Sequence[WarpedAtlas]
    target: np.ndarray | None
    spacing: tuple[float, ...]
