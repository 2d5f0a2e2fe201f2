"""Sums over a cube or a sphere around each disputed voxel."""

import numpy as np
from scipy import fft, ndimage

from atlasfusion.fusion.ballot import cube_offsets


class Window:
    """A sphere is the ellipsoid with half-axes `radii`, so it is round in millimetres where they follow the spacing."""

    def __init__(self, radii: np.ndarray, shape: str) -> None:
        self.radii = radii
        steps = cube_offsets(radii)
        inside = ((steps / np.maximum(radii, 1)) ** 2).sum(axis=1) <= (1 + 1e-9 if shape == "sphere" else np.inf)
        self.steps = steps[inside]
        self.mask = inside.reshape(2 * radii + 1)

    def means(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The window's mean at flat `positions`, which lie at least `radii` from the edge of `values`."""
        if self.mask.all():
            return ndimage.uniform_filter(values, self.mask.shape, np.float64).ravel()[positions]
        shape = [fft.next_fast_len(size, real=True) for size in values.shape]
        spectrum = fft.rfftn(values.astype(np.float64), shape) * fft.rfftn(self.mask / len(self.steps), shape)
        points = np.array(np.unravel_index(positions, values.shape)) + self.radii[:, None]
        return fft.irfftn(spectrum, shape)[tuple(points)]
