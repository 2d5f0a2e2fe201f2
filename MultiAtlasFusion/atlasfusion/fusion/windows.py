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

    def means(self, terms: list[np.ndarray], counts: np.ndarray, positions: np.ndarray) -> list[np.ndarray]:
        """Each term's mean over the voxels that count, at flat `positions` at least `radii` from the edge."""
        if counts.all():
            return [self._mean(term, positions) for term in terms]
        coverage = self._mean(counts.astype(float), positions).clip(min=0.5 / len(self.steps))
        return [self._mean(term * counts, positions) / coverage for term in terms]

    def _mean(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        if self.mask.all():
            return ndimage.uniform_filter(values, self.mask.shape, np.float64).ravel()[positions]
        shape = [fft.next_fast_len(size, real=True) for size in values.shape]
        spectrum = fft.rfftn(values, shape) * fft.rfftn(self.mask / len(self.steps), shape)
        points = np.array(np.unravel_index(positions, values.shape)) + self.radii[:, None]
        return fft.irfftn(spectrum, shape)[tuple(points)]
