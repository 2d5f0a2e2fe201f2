"""First guesses of where an atlas lies in a target, as 4 × 4 matrices from the atlas's world to the target's."""

from itertools import permutations, product

import numpy as np
import SimpleITK as sitk
from scipy import fft

from atlasfusion.grid import Grid, transform_points
from atlasfusion.registration.volume import Volume, extended_axes, spacing_for

_TILT_DEGREES = 24
_TEMPLATE_VOXELS = 3_000
_SEARCHED_VOXELS = 150_000
_MOMENT_VOXELS = 30_000


def placing(linear: np.ndarray, source: np.ndarray, destination: np.ndarray) -> np.ndarray:
    """The transform with that linear part which takes the point `source` to `destination`."""
    transform = np.eye(4)
    transform[:3, :3], transform[:3, 3] = linear, destination - linear @ source
    return transform


def rigid_part(transform: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The nearest rotation and shift, which takes `point` where `transform` does."""
    left, _, right = np.linalg.svd(transform[:3, :3])
    return placing(left @ right, point, transform_points(transform, point))


def upright(atlas: Grid, target: Grid) -> np.ndarray:
    """No rotation; or, for single slices, the least that lays the atlas's plane into the target's."""
    if 1 not in target.shape:
        return np.eye(3)
    ours, theirs = _normal(atlas), _normal(target)
    axis = np.cross(ours, theirs if ours @ theirs >= 0 else -theirs)
    return _rotation(axis, np.degrees(np.arcsin(min(float(np.linalg.norm(axis)), 1))))


def rotations(target: Grid, any_way_up: bool = False) -> list[np.ndarray]:
    """The usual tilts of a patient; or all quarter turns, for a header that names the axes wrongly."""
    if 1 in target.shape:
        angles = range(0, 360, 15) if any_way_up else (0, -15, 15, -30, 30)
        return [_rotation(_normal(target), angle) for angle in angles]
    if any_way_up:
        turns = [np.array(axes) * signs for axes in permutations(np.eye(3)) for signs in product((1, -1), repeat=3)]
        return [turn for turn in turns if np.linalg.det(turn) > 0]
    axes = [np.array(axis, float) for axis in product((0, -1, 1), repeat=3) if 0 in axis]
    return [_rotation(axis, _TILT_DEGREES * float(np.linalg.norm(axis))) for axis in axes]


def by_moments(atlas: Volume, target: Volume) -> tuple[np.ndarray, float]:
    """The transform that matches the centres and the sizes of the bright matter, and its scale."""
    (source, source_size), (destination, destination_size) = _moments(atlas), _moments(target)
    scale = float(np.clip(destination_size / source_size, 0.5, 2))
    return placing(scale * upright(atlas.grid, target.grid), source, destination), scale


def by_search(template: Volume, target: Volume, linear_parts: list[np.ndarray], keep: int) -> list[np.ndarray]:
    """Slide the template over the whole target under each linear part; the `keep` best distinct placements."""
    millimetres = max(spacing_for(template.grid, _TEMPLATE_VOXELS), spacing_for(target.grid, _SEARCHED_VOXELS))
    pattern = template.coarser(millimetres).contrast(2 * millimetres)
    scene = target.coarser(millimetres).contrast(2 * millimetres)
    stencil = _stencil(
        scene.grid, transform_points(placing(linear_parts[0], *np.zeros((2, 3))), pattern.grid.corners())
    )
    middle = np.array(stencil.shape) // 2
    padded = [fft.next_fast_len(int(size), real=True) for size in np.array(scene.grid.shape) + middle]
    scene_spectrum = fft.rfftn(scene.values, padded)

    found = []
    for linear in linear_parts:
        to_stencil = placing(linear, pattern.grid.centre, stencil.to_world(middle))
        values, reached = pattern.seen_from(stencil, np.linalg.inv(to_stencil))
        values *= reached
        values /= np.sqrt((values * values).sum()) + np.float32(1e-6)
        scores = fft.irfftn(scene_spectrum * fft.rfftn(values, padded).conj(), padded)
        scores = np.roll(scores, middle, (0, 1, 2))[tuple(map(slice, scene.grid.shape))]
        for _ in range(2):
            peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
            found.append((float(scores.max()), placing(linear, pattern.grid.centre, scene.grid.to_world(peak))))
            scores[tuple(slice(max(index - 2, 0), index + 3) for index in peak)] = -np.inf
    found.sort(key=lambda candidate: -candidate[0])
    return distinct([transform for _, transform in found], pattern.grid, 3 * millimetres)[:keep]


def distinct(transforms: list[np.ndarray], grid: Grid, millimetres: float) -> list[np.ndarray]:
    """Without those that move the corners of `grid`, on average, to within that distance of an earlier one."""
    corners = grid.corners()
    kept: list[np.ndarray] = []
    placed = np.empty((0, *corners.shape))
    for transform in transforms:
        moved = transform_points(transform, corners)
        if (np.linalg.norm(placed - moved, axis=2).mean(axis=1) > millimetres).all():
            kept.append(transform)
            placed = np.concatenate([placed, moved[None]])
    return kept


def _rotation(axis: np.ndarray, degrees: float) -> np.ndarray:
    """By SimpleITK, which is loaded anyway; scipy's rotations take a tenth of a second to import."""
    if abs(degrees) < 1e-9:
        return np.eye(3)
    return np.reshape(sitk.VersorTransform(axis.tolist(), float(np.radians(degrees))).GetMatrix(), (3, 3))


def _stencil(scene: Grid, corners: np.ndarray) -> Grid:
    """A grid with the scene's voxels that is large enough for `corners`, but not much larger than the scene."""
    sizes = np.ceil(np.ptp(scene.to_index(corners), axis=0)) + 1
    return Grid(tuple(int(size) for size in np.minimum(sizes, np.array(scene.shape) * 1.5)), scene.matrix)


def _normal(plane: Grid) -> np.ndarray:
    first, second = plane.matrix[:3, extended_axes(plane)].T
    normal = np.cross(first, second)
    return normal / np.linalg.norm(normal)


def _moments(volume: Volume) -> tuple[np.ndarray, float]:
    coarse = volume.coarser(spacing_for(volume.grid, _MOMENT_VOXELS))
    # Capped, so that the shape of the matter counts and not its brightness.
    mass = np.minimum(coarse.values, np.float32(0.2)).ravel() + 1e-9
    points = coarse.grid.to_world(np.indices(coarse.grid.shape).reshape(3, -1).T)
    centre = np.average(points, axis=0, weights=mass)
    return centre, float(np.sqrt(np.average(((points - centre) ** 2).sum(axis=1), weights=mass)))
