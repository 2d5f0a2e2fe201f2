"""The patch search: for each disputed voxel, where in each atlas the target's patch is best matched.

The distance of two normalised patches falls as their correlation rises. For one shift of the atlas, the correlation
at all voxels is a box sum of one product image, so the cost does not grow with the volume of the patch.

Fusion after a patch search: `patch` (Wang and Yushkevich, CVPR 2012) and `joint` (Front. Neuroinform. 2013).
"""

from dataclasses import dataclass

import numpy as np

from atlasfusion.fusion.task import FusionOutput, FusionTask, add_votes, parts, renumber
from atlasfusion.fusion.votes import Block, cube_offsets, read_box, strides_of
from atlasfusion.grid import Box
from atlasfusion.kernels import compiled

# On normalised intensities, a patch with a variance below this is flat, and correlates with nothing.
FLAT_VARIANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Matches:
    """`found` has shape (atlases, rows) and indexes `shifts`, whose rows are (z, y, x) steps."""

    patch_radii: np.ndarray
    search_radii: np.ndarray
    shifts: np.ndarray
    found: np.ndarray


def find_matches(task: FusionTask) -> Matches:
    """Among equal matches the nearest wins. A match lies within the grid and the atlas's reach."""
    patch_radii, search_radii = task.radii("patch_radius"), task.radii("search_radius")
    shifts = cube_offsets(search_radii)
    shifts = shifts[np.argsort((shifts**2).sum(axis=1), kind="stable")]
    found = np.zeros(task.vote_table.votes.shape, np.int16)
    matches = Matches(patch_radii, search_radii, shifts, found)

    key = (*patch_radii.tolist(), *search_radii.tolist(), task.settings["normalise"])
    cache, target, voxels = task.searches, task.library.target, task.vote_table.voxels
    missing = []
    for index, atlas in enumerate(task.library.atlases):
        known = cache.get(atlas, key, target, voxels) if cache else None
        if known is None:
            missing.append(index)
        else:
            found[index] = known
    if missing and len(shifts) > 1:
        # A small organ is a single block, so its atlases are shared out instead.
        blocks = task.vote_table.block_rows()
        shares = min(-(-task.jobs // max(len(blocks), 1)), len(missing))
        items = [(rows, missing[start::shares]) for rows in blocks for start in range(shares)]
        list(task.map("Searching patches", lambda item: _search_block(task, item[0], item[1], matches), items))
    if cache:
        for index in missing:
            cache.put(task.library.atlases[index], key, target, voxels, found[index])
    return matches


def _search_block(task: FusionTask, rows: slice, atlases: list[int], matches: Matches) -> None:
    block, kernel = task.vote_table.block(rows), compiled("fusion")
    box = block.box(matches.patch_radii + matches.search_radii)
    positions = block.positions(box)
    # Centred, since float32 sums of products lose the less the smaller they are.
    target = task.intensities.target(box) - np.float32(0.5)
    strides, sides = strides_of(target.shape), 2 * matches.patch_radii + 1
    steps, corners = matches.shifts @ strides, positions - matches.patch_radii @ strides
    means, scales = _patch_statistics(target, sides)
    sums, textured = means[corners] * np.float32(sides.prod()), scales[corners] > 0
    if not textured.any():
        return
    corners, sums = corners[textured], sums[textured]
    for atlas in atlases:
        image = task.intensities.atlas(atlas, box) - np.float32(0.5)
        means, scales = _patch_statistics(image, sides)
        reach = task.vote_table.reach(atlas, box).ravel()[matches.patch_radii @ strides :]
        scales[~reach[: len(scales)]] = np.nan  # No comparison with NaN holds, so no match is found there.
        best = (kernel.best_shifts if kernel else best_shifts)(
            target.ravel(), image.ravel(), sums, means, scales, corners, steps, *_taps(sides, strides)
        )
        matches.found[atlas, block.rows][textured] = best


def _taps(sides: np.ndarray, strides: np.ndarray) -> list[tuple[int, ...]]:
    """For each axis, the flat steps across a patch. As tuples, so that the kernel is compiled for their length."""
    return [tuple(range(0, side * stride, stride)) for side, stride in zip(sides, strides, strict=True)]


def _sum_taps(values: np.ndarray, taps: tuple[int, ...]) -> np.ndarray:
    length = len(values) - taps[-1]
    total = values[:length] + values[taps[1] : taps[1] + length] if len(taps) > 1 else values
    for tap in taps[2:]:
        total += values[tap : tap + length]
    return total


def _patch_statistics(image: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and 1 / standard deviation (0 if flat) of the patch that has its first corner at each flat index."""
    sums = image.ravel().astype(np.float64)
    squares = sums * sums
    for taps in _taps(sides, strides_of(image.shape)):
        sums, squares = _sum_taps(sums, taps), _sum_taps(squares, taps)
    means = sums / sides.prod()
    variances = (squares / sides.prod() - means * means).astype(np.float32)
    return means.astype(np.float32), (variances > FLAT_VARIANCE) / np.sqrt(variances.clip(min=FLAT_VARIANCE))


def best_shifts(
    target: np.ndarray,
    image: np.ndarray,
    target_sums: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    corners: np.ndarray,
    steps: np.ndarray,
    z_taps: tuple[int, ...],
    y_taps: tuple[int, ...],
    x_taps: tuple[int, ...],
) -> np.ndarray:
    """For the patches at `corners` (ascending flat indices), the index of the step that correlates best.

    The compiled twin adds the same float32 numbers in the same order, so the two agree to the bit.
    """
    start, stop = corners[0], corners[-1] + z_taps[-1] + y_taps[-1] + x_taps[-1] + 1
    places = corners - start
    best, found = np.full(len(corners), -np.inf, np.float32), np.zeros(len(corners), np.int16)
    for index, step in enumerate(steps):
        products = target[start:stop] * image[start + step : stop + step]
        sums = _sum_taps(_sum_taps(_sum_taps(products, z_taps), y_taps), x_taps).take(places)
        score = (sums - target_sums * means[start + step :].take(places)) * scales[start + step :].take(places)
        better = np.flatnonzero(score > best)
        best[better], found[better] = score[better], index
    return found


@dataclass(frozen=True, eq=False)
class _Surroundings:
    """A box, flattened: the target, and each atlas's image and codes. `steps` lead from a patch's centre across it."""

    target: np.ndarray
    images: np.ndarray
    codes: np.ndarray
    steps: np.ndarray
    shifts: np.ndarray

    @classmethod
    def read(cls, task: FusionTask, box: Box, matches: Matches) -> "_Surroundings":
        target, atlases = task.intensities.target(box), range(len(task.vote_table.labels))
        strides = strides_of(target.shape)
        return cls(
            target.ravel(),
            np.stack([task.intensities.atlas(atlas, box).ravel() for atlas in atlases]),
            np.stack([task.vote_table.codes(atlas, box).ravel() for atlas in atlases]),
            cube_offsets(matches.patch_radii) @ strides,
            matches.shifts @ strides,
        )


def patch(task: FusionTask) -> FusionOutput:
    matches, kernel = find_matches(task), compiled("fusion")

    def score(block: Block) -> tuple[np.ndarray, np.ndarray]:
        box = block.box(matches.patch_radii + matches.search_radii)
        near, centres = _Surroundings.read(task, box, matches), block.positions(box)
        found = centres + near.shifts[matches.found[:, block.rows]]
        measure = kernel.patch_distances if kernel else patch_distances
        distances = measure(
            near.target, near.images, centres, np.ascontiguousarray(found.T), near.steps, FLAT_VARIANCE
        ).T
        distances[task.vote_table.votes[:, block.rows] == task.vote_table.abstention] = np.inf
        weights = np.exp((distances.min(axis=0) - distances) / task.settings["sigma"])
        return add_votes(np.take_along_axis(near.codes, found, axis=1), weights)

    return FusionOutput(task.tally(score))


def joint(task: FusionTask) -> FusionOutput:
    matches, row_map, kernel = find_matches(task), task.vote_table.row_map(), compiled("fusion")
    vote_table, alpha, beta = task.vote_table, task.settings["alpha"], task.settings["beta"]

    def score(block: Block) -> tuple[np.ndarray, np.ndarray]:
        # Disputed voxels just outside the block vote into it too, so their weights are found here as well.
        voters_box = block.box(matches.patch_radii)
        rows = read_box(row_map, voters_box, fill=-1)
        voters = Block(block.rows, np.argwhere(rows >= 0) + [axis.start for axis in voters_box])
        rows = rows[rows >= 0]
        box = voters.box(matches.patch_radii + matches.search_radii)
        near, centres = _Surroundings.read(task, box, matches), voters.positions(box)
        found = np.ascontiguousarray((centres + near.shifts[matches.found[:, rows]]).T)
        voting = np.ascontiguousarray(vote_table.abstention != vote_table.votes[:, rows].T)
        weigh, spread = (kernel.joint_weights, kernel.spread_votes) if kernel else (joint_weights, spread_votes)
        weights = weigh(near.target, near.images, centres, found, voting, near.steps, alpha, beta, FLAT_VARIANCE)

        candidates, columns = renumber(near.codes)
        receivers = np.full(len(near.target), -1, np.int32)
        receivers[block.positions(box)] = np.arange(len(block.points))
        scores = np.zeros((len(block.points), len(candidates)))
        spread(columns.astype(np.int32), centres, found, weights, near.steps, receivers, scores)
        # At the rim of a field of view, negative weights can leave no label a positive score: then plain votes count.
        void = np.flatnonzero(scores.max(axis=1, where=candidates != vote_table.abstention, initial=0) <= 0)
        scores[void] = 0
        np.add.at(scores, (void, columns[:, block.positions(box)[void]]), 1)
        return candidates, scores

    return FusionOutput(task.tally(score))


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
