"""The appearance term: a random forest that is trained on a library, and the prior that it gives a target."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from atlasfusion.errors import InputError
from atlasfusion.grid import Grid, transform_points
from atlasfusion.io.library import Atlas
from atlasfusion.parallel import LocalPool, Pool
from atlasfusion.progress import Progress
from atlasfusion.registration.cache import Cache
from atlasfusion.registration.coupled.features import FEATURES, voxel_features
from atlasfusion.registration.coupled.terms import near_other_labels
from atlasfusion.registration.coupled.trees import Trees, grow_trees
from atlasfusion.registration.outcomes import Failure, Placement
from atlasfusion.registration.prepared import prepare
from atlasfusion.registration.presets import PRESETS
from atlasfusion.registration.registered import Registered
from atlasfusion.registration.target import Target
from atlasfusion.registration.tasks import Job, deform, place
from atlasfusion.registration.volume import mean_spacing
from atlasfusion.registration.warp import Warp

_SAMPLES_A_LABEL, _SAMPLES_SPREAD = 150, 15_000
_ASKED_VOXELS = 4  # From a warped label's boundary: as far as the first round reaches.
_TRAINED_VOXELS = 10  # Wider, because the warped labels may be well off.
_LEAST_PROBABILITY = 0.01  # Added to all, so that the atlases can overrule the forest.
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Prior:
    """`table` has a row for each of `voxels` (ascending flat indices of `shape`) and a column for each of `labels`."""

    shape: tuple[int, ...]
    voxels: np.ndarray
    labels: np.ndarray
    table: sparse.csr_array

    def costs(self, indices: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """−log π for pairs of a voxel (3, pairs) and a label. At voxels without a row all labels cost alike."""
        voxels = np.ravel_multi_index(tuple(indices), self.shape)
        known = np.flatnonzero(np.isin(voxels, self.voxels) & np.isin(labels, self.labels))
        probabilities = np.zeros(len(voxels))
        if known.size:
            cells = np.searchsorted(self.voxels, voxels[known]), np.searchsorted(self.labels, labels[known])
            probabilities[known] = np.asarray(self.table[cells]).ravel()
        return -np.log((probabilities + _LEAST_PROBABILITY) / (1 + _LEAST_PROBABILITY))


@dataclass(frozen=True, eq=False)
class Forest:
    """The trees' classes index `labels`. `frames` lead from each atlas's world, by its fingerprint, to the frame."""

    trees: Trees
    labels: np.ndarray
    frames: dict[str, np.ndarray]
    half_sides: np.ndarray

    def prior(self, registered: Registered, jobs: int) -> Prior | None:
        """Near the warped labels' boundaries. None if there are none, or none of these atlases lies in the frame."""
        target, known = registered.target, [one for one in registered.atlases if one.atlas.fingerprint in self.frames]
        band = _band([one.labels for one in registered.atlases], target.grid, _ASKED_VOXELS)
        if not known or not band.any():
            return None
        affines = [
            self.frames[one.atlas.fingerprint] @ _nearest_affine(one.warp, registered.grid, one.labels) for one in known
        ]
        to_frame = np.median(affines, axis=0)
        voxels = np.argwhere(band) + [axis.start for axis in registered.box]
        order = []
        parts: list[sparse.csr_array] = []
        for rows, features in voxel_features(
            target.volume.values, to_frame @ target.grid.matrix, self.half_sides, voxels
        ):
            order.append(rows)
            parts += LocalPool(jobs).map(self._predict, np.array_split(features, 1 + len(rows) // _ROWS_AT_ONCE))
        table = sparse.vstack(parts, format="csr")[np.argsort(np.concatenate(order))]
        return Prior(target.grid.shape, np.ravel_multi_index(tuple(voxels.T), target.grid.shape), self.labels, table)

    def _predict(self, features: np.ndarray) -> sparse.csr_array:
        probabilities = self.trees.probabilities(features, len(self.labels))
        return sparse.csr_array(probabilities * (probabilities > _LEAST_PROBABILITY / 10))


def train_forest(atlases: Sequence[Atlas], cache: Cache, pool: Pool, progress: Progress) -> Forest:
    """The same forest in any order of the atlases. One that cannot be placed on the typical atlas is left out."""
    atlases = sorted({atlas.fingerprint: atlas for atlas in atlases}.values(), key=lambda atlas: atlas.fingerprint)
    typical = _typical(atlases)
    reference, target = prepare(typical), Target.of(typical.load()[0], typical.name)
    to_frame = np.diag([*reference.grid.spacing / mean_spacing(reference.grid), 1]) @ np.linalg.inv(
        reference.grid.matrix
    )
    to_frame[:3, 3] -= transform_points(to_frame, reference.centre)
    half_sides = np.abs(transform_points(to_frame, reference.outline)).max(axis=0)

    others = [atlas for atlas in atlases if atlas is not typical]
    affines = pool.map(_align, [Job(target, atlas, PRESETS["fast"], cache) for atlas in others])
    aligned = progress.track("Aligning the atlases for the forest", affines, [atlas.name for atlas in others])
    frames = {typical: to_frame} | {
        atlas: to_frame @ np.linalg.inv(affine)
        for atlas, affine in zip(others, aligned, strict=True)
        if affine is not None
    }
    samples = pool.map(partial(_samples, half_sides), frames.items())
    tracked = progress.track("Measuring the atlases for the forest", samples, [atlas.name for atlas in frames])
    features, said = (np.concatenate(parts) for parts in zip(*tracked, strict=True))
    values, classes = np.unique(said, return_inverse=True)
    trees = grow_trees(features, classes, pool.jobs, progress)
    return Forest(trees, values.astype(np.int64), {one.fingerprint: frames[one] for one in frames}, half_sides)


def _typical(atlases: Sequence[Atlas]) -> Atlas:
    """The atlas whose labels have the median volume, of those that show anything."""
    volumes = {}
    for atlas in atlases:
        prepared = prepare(atlas)
        if prepared.labels.any() and np.ptp(prepared.image):
            volumes[atlas] = np.count_nonzero(prepared.labels) * prepared.grid.spacing.prod()
    if not volumes:
        raise InputError("The library", "has no atlas with both a scan and labels to learn from", "Set appearance=0")
    return sorted(volumes, key=volumes.__getitem__)[len(volumes) // 2]


def _align(job: Job) -> np.ndarray | None:
    placement = place(job)
    match = deform((job, placement)) if isinstance(placement, Placement) else placement
    if isinstance(match, Failure):
        return None
    return _nearest_affine(match.warp, job.target.grid.crop(match.box), match.labels)


def _nearest_affine(warp: Warp, grid: Grid, labels: np.ndarray) -> np.ndarray:
    """The affine closest to `warp` within `labels`. The warp's own affine fits their surroundings as much as them."""
    voxels = np.argwhere(labels)
    if not len(voxels):
        return warp.affine
    moves, centre = warp.displacement_on(grid)[:, *voxels.T].T, voxels.mean(axis=0)
    offsets, fitted = voxels - centre, np.eye(4)
    # Damped by a voxel, so that labels as flat as one slice give no stretch across it.
    slopes = np.linalg.solve(offsets.T @ offsets + len(voxels) * np.eye(3), offsets.T @ moves).T
    fitted[:3] += np.column_stack([slopes, moves.mean(axis=0, dtype=float) - slopes @ centre])
    return warp.affine @ grid.matrix @ fitted @ np.linalg.inv(grid.matrix)


def _samples(half_sides: np.ndarray, item: tuple[Atlas, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Features and labels of some voxels of each label, and of more spread evenly where the forest will be asked."""
    atlas = prepare(item[0])
    random, labels = np.random.default_rng(0), atlas.labels.ravel()
    band = np.flatnonzero(_band([atlas.labels], atlas.grid, _TRAINED_VOXELS))
    shuffled = random.permutation(band if band.size else labels.size)
    by_label = [shuffled[labels[shuffled] == label][:_SAMPLES_A_LABEL] for label in np.unique(labels[shuffled])]
    chosen = np.concatenate([*by_label, shuffled[-_SAMPLES_SPREAD:]])
    voxels = np.column_stack(np.unravel_index(chosen, atlas.grid.shape))
    features = np.empty((len(chosen), FEATURES), np.float32)
    for rows, found in voxel_features(atlas.volume.values, item[1] @ atlas.grid.matrix, half_sides, voxels):
        features[rows] = found
    return features, labels[chosen]


def _band(label_maps: Sequence[np.ndarray], grid: Grid, voxels: int) -> np.ndarray:
    return near_other_labels(label_maps, np.maximum(np.rint(voxels * mean_spacing(grid) / grid.spacing), 1))
