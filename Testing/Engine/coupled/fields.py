"""Random fields small enough to enumerate, and their energy as a plain loop from the formula."""

from itertools import product
from types import SimpleNamespace

import numpy as np


def random_field(seed, shape, states, voxels=0, leaves=2, coupling=1.0):
    """`shape` is (atlases, z, y, x)."""
    random = np.random.default_rng(seed)
    displacements, counts = random.normal(size=(states, 3)), random.integers(1, 4, voxels)
    points = int(np.prod(shape[1:]))
    return SimpleNamespace(
        matching=random.uniform(0, 2, (*shape, states)).astype(np.float32),
        smoothness=(random.uniform(0, 0.6) * np.linalg.norm(displacements[:, None] - displacements, axis=-1)),
        appearance=[random.uniform(0, 1, count).astype(np.float32) for count in counts],
        points=np.array([random.permutation(points)[:leaves] for _ in counts], np.int32),
        support=random.uniform(0.1, 1, (voxels, leaves)).astype(np.float32),
        votes=np.array([random.integers(0, count, (shape[0], states)) for count in counts], np.uint8),
        confidence=random.integers(0, 256, (voxels, shape[0], states)).astype(np.uint8),
        coupling=coupling / 255,
    )


def mrf_of(field):
    from atlasfusion.coupled.energy import MarkovRandomField, VoxelNodes, padded

    nodes = None
    if field.appearance:
        starts, appearance = np.cumsum([0, *map(len, field.appearance)]), np.concatenate(field.appearance)
        tables = padded(field.votes), padded(field.confidence)
        nodes = VoxelNodes(starts, appearance, field.points, field.support, *tables, field.coupling)
    return MarkovRandomField(padded(field.matching), padded(field.smoothness.astype(np.float32)), nodes)


def voxel_energy(field, voxel, states, label):
    total = float(field.appearance[voxel][label])
    for atlas, own in enumerate(states):
        for point, weight in zip(field.points[voxel], field.support[voxel], strict=True):
            state = own.ravel()[point]
            if field.votes[voxel, atlas, state] != label:
                total += field.coupling * float(weight) * int(field.confidence[voxel, atlas, state])
    return total


def energy(field, states, labels=None):
    """With `labels` None, each voxel takes its best."""
    total = 0.0
    for point in np.ndindex(states.shape):
        total += float(field.matching[point][states[point]])
        for axis in (1, 2, 3):
            if point[axis]:
                before = tuple(index - (other == axis) for other, index in enumerate(point))
                total += field.smoothness[states[before], states[point]]
    for voxel, costs in enumerate(field.appearance):
        tried = range(len(costs)) if labels is None else [labels[voxel]]
        total += min(voxel_energy(field, voxel, states, label) for label in tried)
    return total


def every_labelling(field):
    *shape, states = field.matching.shape
    return (np.reshape(chosen, shape) for chosen in product(range(states), repeat=int(np.prod(shape))))


def true_minimum(field):
    return min(energy(field, states) for states in every_labelling(field))
