"""Each structure's Dice, estimated without a reference from how the atlases agree and match."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlasfusion.fusion.posteriors import Posteriors, StructurePosteriors
from atlasfusion.fusion.votes import as_volume
from atlasfusion.registration.correlation import LocalCorrelation
from atlasfusion.registration.filters import convolve, gaussian_window
from atlasfusion.registration.registered import RegisteredLibrary
from atlasfusion.registration.scans import Scan
from atlasfusion.training.cross_validation import count_labels
from atlasfusion.training.features import appearance

# The columns of `signs`. Each grows with trouble; all but the last are logarithms.
DISAGREEMENT, UNCERTAINTY, MISMATCH, POOR_REGISTRATION, NOISE, SMALLNESS, CUT = range(7)
SIGNS = 7
_FLOOR = 0.02  # Keeps the logarithm of a perfect score finite.
_SHRINKAGE = 8.0  # The ridge, in cases.
_DOUBTFUL_LOSS, _DOUBTFUL_DICE = 0.05, 0.6
# How far beyond anything among the atlases a sign is alarming by itself, and what it then means.
_ALARMS = {
    CUT: (0.2, "cut off by the edge of the scan"),
    MISMATCH: (0.4, "the scan does not look like the atlases there"),
    DISAGREEMENT: (0.3, "the atlases disagree there"),
    SMALLNESS: (0.4, "much smaller than in any atlas"),
}


def _lack(score: np.ndarray | float) -> np.ndarray:
    return np.log(1 + _FLOOR - np.clip(score, 0, 1))


def signs(
    registered: RegisteredLibrary, found: np.ndarray, labels: Sequence[int], posteriors: Posteriors | None = None
) -> np.ndarray:
    """A row for each of `labels`, from the fused labels `found` in the box; NaN where they lack the structure."""
    found, table = as_volume(found), np.zeros((len(labels), SIGNS))
    sizes = count_labels(found, labels)
    divisor = np.maximum(sizes, 1)

    overlaps, voters = np.zeros((2, len(labels)))
    for one in registered.atlases:
        has = np.isin(labels, list(one.atlas.values.values()))
        total = count_labels(one.labels, labels) + count_labels(found[one.reach], labels)
        overlaps += has * 2 * count_labels(found[found == one.labels], labels) / np.maximum(total, 1)
        voters += has & (total > 0)
    table[:, DISAGREEMENT] = _lack(overlaps / np.maximum(voters, 1))

    voxels = np.flatnonzero(found)
    codes = np.searchsorted(labels, found.ravel()[voxels]).clip(max=len(labels) - 1)
    if posteriors is not None and len(voxels):
        shares = StructurePosteriors.of(posteriors, labels).table
        expected_overlap = np.bincount(codes, np.asarray(shares[codes, voxels]).ravel(), len(labels))
        table[:, UNCERTAINTY] = _lack(2 * expected_overlap / (divisor + shares.sum(axis=1)))

    image, expected = appearance(registered.for_fusion(), found != 0)
    window = LocalCorrelation(Scan(image, registered.grid)).window
    means = convolve(np.stack([image, expected, image * image, expected * expected, image * expected]), window)
    target, atlas, target_square, atlas_square, product = means.reshape(5, -1)[:, voxels]
    spreads = (np.abs(target_square - target**2) + 1e-3) * (np.abs(atlas_square - atlas**2) + 1e-3)
    table[:, MISMATCH] = _lack(np.bincount(codes, (product - target * atlas) / np.sqrt(spreads), len(labels)) / divisor)

    table[:, POOR_REGISTRATION] = _lack(float(np.mean([one.verdict.similarity for one in registered.atlases])))
    grain = (image - convolve(image, gaussian_window([0.7] * 3))).ravel()[voxels]
    table[:, NOISE] = np.log(np.sqrt((grain**2).sum() / max(len(voxels), 1)) + _FLOOR)
    table[:, SMALLNESS] = -np.log(divisor * registered.grid.spacing[np.array(found.shape) > 1].prod())
    table[:, CUT] = _cut(registered, found, labels)
    table[sizes == 0] = np.nan
    return table


def _cut(registered: RegisteredLibrary, found: np.ndarray, labels: Sequence[int]) -> np.ndarray:
    """A structure's area on the faces of the scan, over that of a cube of its volume."""
    target, spacing = registered.target, registered.grid.spacing
    axes = [axis for axis, size in enumerate(target.grid.shape) if size > 1]
    areas = np.zeros(len(labels))
    for axis in axes:
        ends = (0, registered.box[axis].start == 0), (-1, registered.box[axis].stop == target.grid.shape[axis])
        for end in (end for end, is_face in ends if is_face):
            areas += count_labels(found.take(end, axis), labels) * spacing[axes].prod() / spacing[axis]
    volumes = np.maximum(count_labels(found, labels), 1) * spacing[axes].prod()
    return areas / volumes ** (1 - 1 / len(axes))


@dataclass(frozen=True, eq=False)
class DiceEstimator:
    """A structure's lack of Dice, as a logarithm, is its usual one plus `weights` times its signs' excess.

    The other arrays have a row for each structure, with NaN where no left-out atlas showed it.
    """

    usual_dice: np.ndarray
    usual_signs: np.ndarray
    worst_signs: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(cls, tables: np.ndarray, dice: np.ndarray) -> "DiceEstimator":
        """From the `signs` and the Dice of left-out atlases, stacked. No sign of trouble can raise the estimate."""
        from scipy.optimize import nnls

        known = ~np.isnan(dice) & ~np.isnan(tables).any(axis=2)
        counts = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
        lacks, tables = np.where(known, _lack(dice), 0), np.where(known[..., None], tables, 0)
        usual_lack, usual_signs = lacks.sum(axis=0) / counts, tables.sum(axis=0) / counts[:, None]
        excess, goal = (tables - usual_signs)[known][:, :CUT], (lacks - usual_lack)[known]
        ridge = np.diag(np.sqrt(_SHRINKAGE * (excess**2).sum(axis=0) / max(len(dice), 1)) + 1e-3)
        weights, _ = nnls(np.vstack([excess, ridge]), np.pad(goal, (0, CUT)))
        worst = np.fmax.reduce(np.where(known[..., None], tables, np.nan), axis=0)
        return cls(1 + _FLOOR - np.exp(usual_lack), usual_signs, worst, np.append(weights, 0.0))

    def estimate(self, table: np.ndarray) -> np.ndarray:
        """0 for a structure that was not found, and NaN for one that training never saw."""
        lack = _lack(self.usual_dice) + (table - self.usual_signs) @ self.weights
        excess = table - self.worst_signs
        # Far from anything seen in training the fit says little, so there the atlases' falling agreement leads.
        beyond = excess[:, [DISAGREEMENT, MISMATCH]].clip(min=0)
        dice = (1 + _FLOOR - np.exp(lack + beyond @ [1.0, 0.5])).clip(0, 1)
        # A part cannot overlap the whole well. A structure that is small but not cut off may just have shrunk.
        dice = np.minimum(dice, np.where(excess[:, CUT] > _ALARMS[CUT][0], 2 / (1 + np.exp(excess[:, SMALLNESS])), 1))
        return np.where(np.isnan(table).any(axis=1), self.usual_dice * 0, dice)

    def doubts(self, table: np.ndarray) -> list[str]:
        """For each structure why it needs review, or an empty text."""
        reasons = []
        for row, dice, usual, worst in zip(table, self.estimate(table), self.usual_dice, self.worst_signs, strict=True):
            alarms = [reason for sign, (margin, reason) in _ALARMS.items() if row[sign] > worst[sign] + margin]
            if np.isnan(row).any():
                alarms.append("not found")
            elif np.isnan(usual):
                alarms.append("in too few atlases to judge")
            elif dice < usual - max(_DOUBTFUL_LOSS, (1 - usual) / 3):
                alarms.append("the estimated Dice is well below the usual")
            elif dice < _DOUBTFUL_DICE:
                alarms.append(f"the estimated Dice is below {_DOUBTFUL_DICE}")
            reasons.append(alarms[0] if alarms else "")
        return reasons
