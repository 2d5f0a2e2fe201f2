"""Majority voting, and voting weighted by image similarity (Artaechevarria et al., IEEE TMI 28(8), 2009)."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, ndimage, sparse

from atlasfusion.fusion.native import partial_votes
from atlasfusion.fusion.task import FusionOutput, FusionTask, add_votes, parts
from atlasfusion.fusion.votes import Block, cube_offsets, slabs, strides_of
from atlasfusion.kernels import compiled

# On normalised intensities, a mean square below this is rounding: the images are equal, or the window is flat.
_ROUNDING = 1e-11
# Histograms span these normalised intensities; the outer bins take whatever lies beyond.
_BINNED_RANGE = (-0.25, 1.25)


class Neighbourhood:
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


def measure_global_msd(task: FusionTask, atlas: int) -> float:
    count, total = np.sum([(own.size, np.square(own - theirs).sum()) for own, theirs in _pairs(task, atlas)], axis=0)
    return float(total / count) if total > _ROUNDING * count else 0.0


def measure_global_ncc(task: FusionTask, atlas: int) -> float:
    count, *sums = np.sum(
        [(own.size, *(term.sum() for term in _moments(own, theirs))) for own, theirs in _pairs(task, atlas)], axis=0
    )
    return float(_correlation(*np.array(sums) / max(count, 1)))


def measure_global_mi(task: FusionTask, atlas: int) -> float:
    bins = task.settings["bins"]
    counts = np.zeros(bins * bins, np.int64)
    for own, theirs in _pairs(task, atlas):
        counts += np.bincount(_bin(own, bins) * bins + _bin(theirs, bins), minlength=bins * bins)
    shares = counts.reshape(bins, bins) / max(counts.sum(), 1)
    information = _x_log_x(shares).sum() - _x_log_x(shares.sum(axis=0)).sum() - _x_log_x(shares.sum(axis=1)).sum()
    return float(information) if information > _ROUNDING else 0.0


def _pairs(task: FusionTask, atlas: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for box in slabs(task.vote_table.shape):
        reach = task.vote_table.reach(atlas, box)
        yield task.intensities.target(box)[reach].astype(float), task.intensities.atlas(atlas, box)[reach].astype(float)


def measure_local_msd(task: FusionTask, block: Block, window: Neighbourhood) -> np.ndarray:
    box = block.box(window.radii)
    positions, target = block.positions(box), task.intensities.target(box).astype(float)
    measures = np.empty((len(task.vote_table.labels), len(positions)))
    for atlas, row in enumerate(measures):
        squares = np.square(target - task.intensities.atlas(atlas, box))
        (row[:],) = window.means([squares], task.vote_table.reach(atlas, box), positions)
    return np.where(measures > _ROUNDING, measures, 0)


def measure_local_ncc(task: FusionTask, block: Block, window: Neighbourhood) -> np.ndarray:
    box = block.box(window.radii)
    positions, target = block.positions(box), task.intensities.target(box).astype(float)
    measures = np.empty((len(task.vote_table.labels), len(positions)))
    for atlas, row in enumerate(measures):
        moments = _moments(target, task.intensities.atlas(atlas, box).astype(float))
        row[:] = _correlation(*window.means(moments, task.vote_table.reach(atlas, box), positions))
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


def measure_local_nmi(task: FusionTask, block: Block, window: Neighbourhood) -> np.ndarray:
    bins, box, atlases = task.settings["bins"], block.box(window.radii), len(task.vote_table.labels)
    target = _bin(task.intensities.target(box), bins) * np.uint16(bins)
    cells = np.empty((target.size, atlases), np.uint16)
    for atlas in range(atlases):
        joint = target + _bin(task.intensities.atlas(atlas, box), bins)
        joint[~task.vote_table.reach(atlas, box)] = bins * bins
        cells[:, atlas] = joint.ravel()
    kernel, steps = compiled("fusion"), window.steps @ strides_of(target.shape)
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


def majority(task: FusionTask) -> FusionOutput:
    if task.settings["partial_volume"]:
        table = partial_votes(task)
        table.data /= np.repeat(table.sum(axis=1), np.diff(table.indptr))
        return FusionOutput(table)
    return FusionOutput(task.tally(lambda block: add_votes(task.vote_table.votes[:, block.rows])))


def global_msd(task: FusionTask) -> FusionOutput:
    return _vote_globally(task, measure_global_msd, lower_is_better=True)


def global_ncc(task: FusionTask) -> FusionOutput:
    return _vote_globally(task, measure_global_ncc)


def global_mi(task: FusionTask) -> FusionOutput:
    return _vote_globally(task, measure_global_mi)


def local_msd(task: FusionTask) -> FusionOutput:
    return _vote_locally(task, measure_local_msd, lower_is_better=True)


def local_ncc(task: FusionTask) -> FusionOutput:
    return _vote_locally(task, measure_local_ncc)


def local_mi(task: FusionTask) -> FusionOutput:
    return _vote_locally(task, measure_local_nmi)


def _vote_globally(
    task: FusionTask, measure: Callable[[FusionTask, int], float], lower_is_better: bool = False
) -> FusionOutput:
    measures = list(task.each_atlas("Comparing", lambda atlas: measure(task, atlas)))
    report = [{"atlas": one.name, "measure": value} for one, value in zip(task.library.atlases, measures, strict=True)]
    return FusionOutput(_vote(task, lambda block: np.array(measures)[:, None], lower_is_better), {"similarity": report})


def _vote_locally(
    task: FusionTask, measure: Callable[[FusionTask, Block, Neighbourhood], np.ndarray], lower_is_better: bool = False
) -> FusionOutput:
    window = Neighbourhood(task.radii("radius"), task.settings["window"])
    return FusionOutput(_vote(task, lambda block: measure(task, block, window), lower_is_better))


def _vote(task: FusionTask, measure: Callable[[Block], np.ndarray], lower_is_better: bool) -> sparse.csr_array:
    def score(block: Block) -> tuple[np.ndarray, np.ndarray]:
        votes = task.vote_table.votes[:, block.rows]
        voting = votes != task.vote_table.abstention
        merit = _merit(measure(block), voting, lower_is_better)
        if task.settings["selection"]:
            return add_votes(votes, voting * (merit >= 1 - 1e-9))
        return add_votes(votes, voting * merit ** abs(task.settings["gain"]))

    return task.tally(score)


def _merit(measures: np.ndarray, voting: np.ndarray, lower_is_better: bool) -> np.ndarray:
    """Each atlas's measure relative to the best one's, in 0..1, so that no gain overflows.

    Atlases with a difference of 0 share all the weight; where every similarity is 0 the vote is unweighted.
    """
    measures = np.where(voting, measures, np.inf if lower_is_better else 0)
    best = measures.min(axis=0) if lower_is_better else measures.max(axis=0)
    smaller, larger = (best, measures) if lower_is_better else (measures, best)
    return np.divide(smaller, larger, out=np.ones(measures.shape), where=larger > 0)
