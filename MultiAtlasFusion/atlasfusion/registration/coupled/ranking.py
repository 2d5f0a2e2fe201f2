"""Which atlases to keep: those that match well after a stiff registration, without having to bend for it."""

from typing import NamedTuple

import numpy as np

from atlasfusion.registration.correlation import LocalCorrelation
from atlasfusion.registration.coupled.rounds import SHRINKS, Descent
from atlasfusion.registration.prepared import prepare
from atlasfusion.registration.registered import RegisteredAtlas
from atlasfusion.registration.sampling import interpolate
from atlasfusion.registration.volume import Volume
from atlasfusion.registration.warp import Warp

_STIFFNESS = 0.05
_HARMONIC_WEIGHT = 0.5


class Effort(NamedTuple):
    """`matching` is the mean of ρ = 1 − max(local correlation, 0). The lower the `cost`, the better the atlas."""

    harmonic_energy: float
    matching: float

    @property
    def cost(self) -> float:
        return _HARMONIC_WEIGHT * self.harmonic_energy + self.matching


def stiff_effort(region: Volume, counted: np.ndarray, one: RegisteredAtlas) -> Effort:
    """Register on the coarse level alone, from the affine, and measure at the `counted` voxels of `region`."""
    atlas = prepare(one.atlas).volume
    descent = Descent(region, [atlas], [Warp(one.warp.affine)], _STIFFNESS)
    list(descent.rounds(SHRINKS[:1]))
    (warp,) = descent.warps()
    moved = interpolate(atlas.values, warp.positions(region.grid, atlas.grid))
    correlation = LocalCorrelation(region).at_voxels(moved)
    energy = harmonic_energy(warp.displacement_on(region.grid), region.grid.spacing)
    return Effort(float(energy[counted].mean()), 1 - float(correlation[counted].mean()))


def harmonic_energy(displacement: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """At each voxel, the squared Frobenius norm of the Jacobian of a displacement (3, ...) that is in voxels."""
    energy = np.zeros(displacement.shape[1:], np.float32)
    for along, length in zip(displacement, spacing, strict=True):
        for axis in np.flatnonzero(np.array(along.shape) > 1):
            energy += (np.gradient(along, axis=axis) * np.float32(length / spacing[axis])) ** 2
    return energy
