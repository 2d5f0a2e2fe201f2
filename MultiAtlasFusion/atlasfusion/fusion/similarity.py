"""How alike the target and each atlas are, over the voxels that the atlas reaches.

The global measures give one number for an atlas; the local ones an array of shape (atlases, voxels of a block).
"""

from collections.abc import Iterator

import numpy as np

from atlasfusion.fusion.ballot import Block, slabs, strides_of
from atlasfusion.fusion.task import Task, parts
from atlasfusion.fusion.windows import Window
from atlasfusion.kernels import compiled

# On normalised intensities, a mean square below this is rounding: the images are equal, or the window is flat.
_ROUNDING = 1e-11
# Histograms span these normalised intensities; the outer bins take whatever lies beyond.
_BINNED_RANGE = (-0.25, 1.25)


def global_msd(task: Task, atlas: int) -> float:
    count, total = np.sum([(own.size, np.square(own - theirs).sum()) for own, theirs in _pairs(task, atlas)], axis=0)
    return float(total / count) if total > _ROUNDING * count else 0.0


def global_ncc(task: Task, atlas: int) -> float:
    count, *sums = np.sum(
        [(own.size, *(term.sum() for term in _moments(own, theirs))) for own, theirs in _pairs(task, atlas)], axis=0
    )
    return float(_correlation(*np.array(sums) / max(count, 1)))


def global_mi(task: Task, atlas: int) -> float:
    bins = task.settings["bins"]
    counts = np.zeros(bins * bins, np.int64)
    for own, theirs in _pairs(task, atlas):
        counts += np.bincount(_bin(own, bins) * bins + _bin(theirs, bins), minlength=bins * bins)
    shares = counts.reshape(bins, bins) / max(counts.sum(), 1)
    information = _x_log_x(shares).sum() - _x_log_x(shares.sum(axis=0)).sum() - _x_log_x(shares.sum(axis=1)).sum()
    return float(information) if information > _ROUNDING else 0.0


def _pairs(task: Task, atlas: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for box in slabs(task.ballot.shape):
        reach = task.ballot.reach(atlas, box)
        yield task.intensities.target(box)[reach].astype(float), task.intensities.atlas(atlas, box)[reach].astype(float)


def local_msd(task: Task, block: Block, window: Window) -> np.ndarray:
    box = block.box(window.radii)
    positions, target = block.positions(box), task.intensities.target(box).astype(float)
    measures = np.empty((len(task.ballot.labels), len(positions)))
    for atlas, row in enumerate(measures):
        squares = np.square(target - task.intensities.atlas(atlas, box))
        (row[:],) = window.means([squares], task.ballot.reach(atlas, box), positions)
    return np.where(measures > _ROUNDING, measures, 0)


def local_ncc(task: Task, block: Block, window: Window) -> np.ndarray:
    box = block.box(window.radii)
    positions, target = block.positions(box), task.intensities.target(box).astype(float)
    measures = np.empty((len(task.ballot.labels), len(positions)))
    for atlas, row in enumerate(measures):
        moments = _moments(target, task.intensities.atlas(atlas, box).astype(float))
        row[:] = _correlation(*window.means(moments, task.ballot.reach(atlas, box), positions))
    return measures


def _moments(own: np.ndarray, theirs: np.ndarray) -> list[np.ndarray]:
    return [own, theirs, own * own, theirs * theirs, own * theirs]


def _correlation(
    own: np.ndarray, theirs: np.ndarray, own_squares: np.ndarray, their_squares: np.ndarray, products: np.ndarray
) -> np.ndarray:
    """Pearson's, from the means of `_moments`; 0 where it is negative or either image is flat."""
    variances = np.array([own_squares - own * own, their_squares - theirs * theirs])
    correlation = (products - own * theirs) / np.sqrt(variances.clip(min=_ROUNDING).prod(axis=0))
    return np.where((variances > _ROUNDING).all(axis=0) & (correlation > 1e-7), correlation, 0)


def local_nmi(task: Task, block: Block, window: Window) -> np.ndarray:
    bins, box, atlases = task.settings["bins"], block.box(window.radii), len(task.ballot.labels)
    target = _bin(task.intensities.target(box), bins) * np.uint16(bins)
    cells = np.empty((target.size, atlases), np.uint16)
    for atlas in range(atlases):
        joint = target + _bin(task.intensities.atlas(atlas, box), bins)
        joint[~task.ballot.reach(atlas, box)] = bins * bins
        cells[:, atlas] = joint.ravel()
    kernel, steps = compiled("information"), window.steps @ strides_of(target.shape)
    x_log_x = _x_log_x(np.arange(len(steps) + 1.0))
    terms = (kernel.entropy_terms if kernel else entropy_terms)(cells, block.positions(box), steps, bins, x_log_x)
    own, theirs, joint_entropy = terms.transpose(2, 1, 0)
    return np.divide(own + theirs, joint_entropy, out=np.zeros(own.shape), where=joint_entropy > 1e-6)


def entropy_terms(
    cells: np.ndarray, positions: np.ndarray, steps: np.ndarray, bins: int, x_log_x: np.ndarray
) -> np.ndarray:
    """H(T), H(I) and H(T, I), each times the window's count, with shape (voxels, atlases, 3).

    `cells` (voxels of the box × atlases) indexes the joint histogram, and holds bins² where a voxel does not count.
    """
    atlases, size = cells.shape[1], bins * bins + 1
    terms = np.empty((len(positions), atlases, 3))
    for part in parts(len(positions), atlases * max(len(steps), size)):
        windows = cells.take(positions[part] + steps[:, None], axis=0).reshape(len(steps), -1)
        total = windows.shape[1] * size
        counts = np.bincount((windows + np.arange(0, total, size)).ravel(), minlength=total).reshape(-1, size)
        joint, whole = counts[:, :-1].reshape(-1, bins, bins), x_log_x[len(steps) - counts[:, -1]]
        histograms = np.einsum("wti->wt", joint), np.einsum("wti->wi", joint), counts[:, :-1]
        for index, histogram in enumerate(histograms):
            terms[part, :, index] = (whole - x_log_x.take(histogram).sum(axis=1)).reshape(-1, atlases)
    return terms


def _bin(values: np.ndarray, bins: int) -> np.ndarray:
    low, high = _BINNED_RANGE
    return ((values - low) * (bins / (high - low))).clip(0, bins - 1).astype(np.uint16)


def _x_log_x(values: np.ndarray) -> np.ndarray:
    return values * np.log(np.where(values > 0, values, 1))
