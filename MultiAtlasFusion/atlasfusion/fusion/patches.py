"""Fusion after a patch search: `patch` (Wang and Yushkevich, CVPR 2012) and `joint` (Front. Neuroinform. 2013)."""

from dataclasses import dataclass

import numpy as np

from atlasfusion.fusion.ballot import Block, cube_offsets, read_box, strides_of
from atlasfusion.fusion.search import FLAT_VARIANCE, Matches, find_matches
from atlasfusion.fusion.task import Outcome, Task, add_votes, parts, renumber
from atlasfusion.grid import Box
from atlasfusion.kernels import compiled


@dataclass(frozen=True, eq=False)
class _Surroundings:
    """A box, flattened: the target, and each atlas's image and codes. `steps` lead from a patch's centre across it."""

    target: np.ndarray
    images: np.ndarray
    codes: np.ndarray
    steps: np.ndarray
    shifts: np.ndarray

    @classmethod
    def read(cls, task: Task, box: Box, matches: Matches) -> "_Surroundings":
        target, atlases = task.intensities.target(box), range(len(task.ballot.labels))
        strides = strides_of(target.shape)
        return cls(
            target.ravel(),
            np.stack([task.intensities.atlas(atlas, box).ravel() for atlas in atlases]),
            np.stack([task.ballot.codes(atlas, box).ravel() for atlas in atlases]),
            cube_offsets(matches.patch_radii) @ strides,
            matches.shifts @ strides,
        )


def patch(task: Task) -> Outcome:
    matches, kernel = find_matches(task), compiled("joint")

    def score(block: Block) -> tuple[np.ndarray, np.ndarray]:
        box = block.box(matches.patch_radii + matches.search_radii)
        near, centres = _Surroundings.read(task, box, matches), block.positions(box)
        found = centres + near.shifts[matches.found[:, block.rows]]
        measure = kernel.patch_distances if kernel else patch_distances
        distances = measure(
            near.target, near.images, centres, np.ascontiguousarray(found.T), near.steps, FLAT_VARIANCE
        ).T
        distances[task.ballot.votes[:, block.rows] == task.ballot.abstention] = np.inf
        weights = np.exp((distances.min(axis=0) - distances) / task.settings["sigma"])
        return add_votes(np.take_along_axis(near.codes, found, axis=1), weights)

    return Outcome(task.tally(score))


def joint(task: Task) -> Outcome:
    matches, row_map, kernel = find_matches(task), task.ballot.row_map(), compiled("joint")
    ballot, alpha, beta = task.ballot, task.settings["alpha"], task.settings["beta"]

    def score(block: Block) -> tuple[np.ndarray, np.ndarray]:
        # Disputed voxels just outside the block vote into it too, so their weights are found here as well.
        voters_box = block.box(matches.patch_radii)
        rows = read_box(row_map, voters_box, fill=-1)
        voters = Block(block.rows, np.argwhere(rows >= 0) + [axis.start for axis in voters_box])
        rows = rows[rows >= 0]
        box = voters.box(matches.patch_radii + matches.search_radii)
        near, centres = _Surroundings.read(task, box, matches), voters.positions(box)
        found = np.ascontiguousarray((centres + near.shifts[matches.found[:, rows]]).T)
        voting = np.ascontiguousarray(ballot.abstention != ballot.votes[:, rows].T)
        weigh, spread = (kernel.joint_weights, kernel.spread_votes) if kernel else (joint_weights, spread_votes)
        weights = weigh(near.target, near.images, centres, found, voting, near.steps, alpha, beta, FLAT_VARIANCE)

        candidates, columns = renumber(near.codes)
        receivers = np.full(len(near.target), -1, np.int32)
        receivers[block.positions(box)] = np.arange(len(block.points))
        scores = np.zeros((len(block.points), len(candidates)))
        spread(columns.astype(np.int32), centres, found, weights, near.steps, receivers, scores)
        # At the rim of a field of view, negative weights can leave no label a positive score: then plain votes count.
        void = np.flatnonzero(scores.max(axis=1, where=candidates != ballot.abstention, initial=0) <= 0)
        scores[void] = 0
        np.add.at(scores, (void, columns[:, block.positions(box)[void]]), 1)
        return candidates, scores

    return Outcome(task.tally(score))


def patch_distances(
    target: np.ndarray,
    images: np.ndarray,
    centres: np.ndarray,
    found: np.ndarray,
    steps: np.ndarray,
    flat_variance: float,
) -> np.ndarray:
    """The SSD of patches with mean 0 and norm 1: 2 - 2 × their correlation. Shapes are as in `joint_weights`."""
    distances = np.empty(found.shape)
    for part in parts(len(centres), found.shape[1] * len(steps)):
        own = _z_scores(target[centres[part, None] + steps], flat_variance)
        theirs = _z_scores(_gather(images, found[part], steps), flat_variance)
        distances[part] = 2 - 2 * np.einsum("vp,vkp->vk", own, theirs) / len(steps)
    return distances


def joint_weights(
    target: np.ndarray,
    images: np.ndarray,
    centres: np.ndarray,
    found: np.ndarray,
    voting: np.ndarray,
    steps: np.ndarray,
    alpha: float,
    beta: float,
    flat_variance: float,
) -> np.ndarray:
    """M⁻¹1, scaled to sum 1. `found`, `voting` and the result have shape (voxels, atlases)."""
    weights = np.empty(found.shape)
    for part in parts(len(centres), found.shape[1] * len(steps)):
        errors = _z_scores(_gather(images, found[part], steps), flat_variance)
        errors -= _z_scores(target[centres[part, None] + steps], flat_variance)[:, None]
        np.abs(errors, out=errors)
        errors[~voting[part]] = 0
        shared = (errors @ errors.transpose(0, 2, 1) / len(steps)) ** beta + alpha * np.eye(found.shape[1])
        weights[part] = np.linalg.solve(shared, voting[part, :, None].astype(float))[..., 0]
    return weights / weights.sum(axis=1, keepdims=True)


def spread_votes(
    columns: np.ndarray,
    centres: np.ndarray,
    found: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    receivers: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Add each atlas's matched label patch to the `scores` of the voxels under it; `receivers` gives their rows."""
    found = found + np.arange(len(columns)) * columns.shape[1]
    for step in steps:
        rows = receivers[centres + step]
        heard = np.flatnonzero(rows >= 0)
        cells = columns.take(found[heard] + step) + rows[heard, None].astype(np.intp) * scores.shape[1]
        np.add.at(scores.ravel(), cells.ravel(), weights[heard].ravel())


def _gather(images: np.ndarray, found: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The patches around `found`, with shape (voxels, atlases, patch)."""
    return images.take((found + np.arange(len(images)) * images.shape[1])[..., None] + steps)


def _z_scores(patches: np.ndarray, flat_variance: float) -> np.ndarray:
    patches = patches.astype(np.float64)
    patches -= patches.mean(axis=-1, keepdims=True)
    variances = np.einsum("...p,...p->...", patches, patches)[..., None] / patches.shape[-1]
    patches *= (variances > flat_variance) / np.sqrt(variances.clip(min=flat_variance))
    return patches
