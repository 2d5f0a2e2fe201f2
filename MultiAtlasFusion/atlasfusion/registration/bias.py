"""Evening out the bias of two aligned scans. A steep field tilts each window, which misleads correlation."""

import numpy as np

from atlasfusion.registration.filters import shrink
from atlasfusion.registration.volume import Volume, spacing_for

_FITTED_VOXELS = 3_000
_DEGREE = 2  # Too stiff to take anatomy for bias.
_DARK = 0.02
_STRONGEST_GAIN = 4.0


def relit(fixed: Volume, moved: np.ndarray, reached: np.ndarray) -> Volume:
    """`fixed` times the gain that brings it nearest to `moved`: a polynomial fitted to the log of their ratio."""
    ours = Volume(fixed.values * reached, fixed.grid).coarser(spacing_for(fixed.grid, _FITTED_VOXELS)).values
    theirs = shrink(moved * reached, ours.shape)
    powers = [power for power in np.ndindex((_DEGREE + 1,) * 3) if sum(power) <= _DEGREE]
    z, y, x = np.meshgrid(*map(_axis, ours.shape), indexing="ij")
    weights = np.minimum(np.minimum(ours, theirs), 0.2).ravel()
    design = np.stack([(z**i * y**j * x**k).ravel() * weights for i, j, k in powers])
    ratio = np.log((theirs + _DARK) / (ours + _DARK)).ravel() * weights
    normal = np.einsum("in,jn->ij", design, design)
    ridge = (1e-4 * normal[0, 0] + 1e-12) * np.eye(len(powers))
    coefficients = np.linalg.solve(normal + ridge, np.einsum("in,n->i", design, ratio))

    z, y, x = np.meshgrid(*map(_axis, fixed.grid.shape), indexing="ij", sparse=True)
    gain = np.zeros(fixed.grid.shape, np.float32)
    for (i, j, k), coefficient in zip(powers, coefficients, strict=True):
        gain += np.float32(coefficient * z**i * y**j) * np.float32(x**k)
    return Volume(fixed.values * np.clip(np.exp(gain), 1 / _STRONGEST_GAIN, _STRONGEST_GAIN), fixed.grid)


def _axis(size: int) -> np.ndarray:
    """Voxel centres from -1 to 1 across the field of view."""
    return (np.arange(size) + 0.5) / size * 2 - 1
