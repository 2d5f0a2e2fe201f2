"""What the stages of registration return, and how each is kept in the cache."""

from dataclasses import dataclass

import numpy as np

from atlasfusion.grid import Box, Grid
from atlasfusion.registration.warp import Warp


@dataclass(frozen=True)
class Failure:
    reason: str


@dataclass(frozen=True, eq=False)
class Placement:
    """After the affine stage. `affine` runs from the target's world to the atlas's.

    `centre` is where the middle of the labels falls in the target. `setback` says why elastix was not used after all.
    """

    affine: np.ndarray
    similarity: float
    centre: np.ndarray
    is_target: bool
    setback: str = ""

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"affine": self.affine, "centre": self.centre, "scores": np.array([self.similarity, self.is_target])}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Placement":
        return cls(arrays["affine"], float(arrays["scores"][0]), arrays["centre"], bool(arrays["scores"][1]))


@dataclass(frozen=True, eq=False)
class Match:
    """A finished registration. `labels` are the warped labels in `box` of the target, which holds them all.

    `similarity` is the mean local correlation around them, and `folded` the share of the warp that folds.
    `values` are the labels that the atlas has, warped or not.
    """

    warp: Warp
    atlas_grid: Grid
    box: Box
    labels: np.ndarray
    values: np.ndarray
    similarity: float
    folded: float

    def labels_in(self, box: Box) -> np.ndarray:
        """The warped labels in another box of the target."""
        labels = np.zeros([axis.stop - axis.start for axis in box], self.labels.dtype)
        shared = [range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, self.box, strict=True)]

        def within(outer: Box) -> Box:
            return tuple(slice(s.start - o.start, s.stop - o.start) for s, o in zip(shared, outer, strict=True))

        if all(shared):
            labels[within(box)] = self.labels[within(self.box)]
        return labels

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "affine": self.warp.affine,
            "atlas_shape": np.array(self.atlas_grid.shape),
            "atlas_matrix": self.atlas_grid.matrix,
            "box": np.array([(axis.start, axis.stop) for axis in self.box]),
            "labels": self.labels,
            "values": self.values,
            "scores": np.array([self.similarity, self.folded]),
        }
        if self.warp.grid is not None and self.warp.displacement is not None:
            arrays |= {"displacement": self.warp.displacement, "matrix": self.warp.grid.matrix}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Match":
        displacement = arrays.get("displacement")
        grid = None if displacement is None else Grid(displacement.shape[1:], arrays["matrix"])
        return cls(
            Warp(arrays["affine"], grid, displacement),
            Grid(tuple(arrays["atlas_shape"].tolist()), arrays["atlas_matrix"]),
            tuple(slice(*axis) for axis in arrays["box"].tolist()),
            arrays["labels"],
            arrays["values"],
            *arrays["scores"].tolist(),
        )
