"""Judging each registration: by itself, and against what the other atlases reached on the same target."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from atlasfusion.grid import Box, Grid
from atlasfusion.registration.pairwise import Registration
from atlasfusion.registration.presets import Preset, Refinement
from atlasfusion.registration.warp import inside, positions_of

_COMPARED_ATLASES = 8
_COMPARED_VOXELS = 100_000
_MOST_FOLDED = 0.02
# Shares of what the better atlases reach: below the first is worth a second attempt, below the second is a failure.
_SIMILARITY_SHARES = (0.8, 0.6)
_AGREEMENT_SHARES = (0.75, 0.55)
# A dense warp reaches a correlation of about 0.85 on the right anatomy and 0.55 on a wrong one; other presets
# reach less. Noisy scans correlate less and thin structures agree less, so only the sum of both is damning.
_LEAST_SIMILARITY_PLUS_AGREEMENT = 1.3
_OTHER_PRESETS_SHARE = 0.6
_CONSENSUS_AGREEMENT = 0.6


@dataclass(frozen=True)
class AtlasQuality:
    """`agreement` is the Dice of the warped labels with the best other atlases'; None with nothing to compare."""

    similarity: float
    agreement: float | None
    doubtful: bool
    fault: str


@dataclass(frozen=True)
class LibraryQuality:
    """`similarity` and `agreement` are what the better atlases reach."""

    verdicts: dict[str, AtlasQuality]
    similarity: float
    agreement: float | None
    poor: bool

    @property
    def has_consensus(self) -> bool:
        return self.agreement is not None and self.agreement >= _CONSENSUS_AGREEMENT


def assess_quality(matches: Mapping[str, Registration], target: Grid, preset: Preset) -> LibraryQuality:
    agreements = _agreements(matches, target)
    known = [agreement for agreement in agreements.values() if agreement is not None]
    usual_similarity = float(np.percentile([match.similarity for match in matches.values()] or [0], 75))
    usual_agreement = float(np.percentile(known, 75)) if known else None
    level = usual_similarity / (1 if isinstance(preset.deformation, Refinement) else _OTHER_PRESETS_SHARE)
    agreed = _CONSENSUS_AGREEMENT if usual_agreement is None else usual_agreement
    poor = min(level, 1) + agreed < _LEAST_SIMILARITY_PLUS_AGREEMENT

    verdicts = {}
    for name, match in matches.items():
        agreement = agreements[name]
        unlike = [match.similarity < share * usual_similarity for share in _SIMILARITY_SHARES]
        apart = [agreement is not None and agreement < share * (usual_agreement or 0) for share in _AGREEMENT_SHARES]
        fault = ""
        if match.folded > _MOST_FOLDED:
            fault = f"its deformation folds in {match.folded:.0%} of the region"
        elif apart[1] or (apart[0] and unlike[0]):
            fault = f"its labels disagree with the other atlases' (Dice {agreement:.2f} against {usual_agreement:.2f})"
        elif unlike[1]:
            fault = f"it matches the target poorly (correlation {match.similarity:.2f} against {usual_similarity:.2f})"
        verdicts[name] = AtlasQuality(match.similarity, agreement, bool(fault or poor or unlike[0] or apart[0]), fault)
    return LibraryQuality(verdicts, usual_similarity, usual_agreement, poor)


def union(boxes: list[Box]) -> Box:
    return tuple(slice(min(a.start for a in axis), max(a.stop for a in axis)) for axis in zip(*boxes, strict=True))


def _agreements(matches: Mapping[str, Registration], target: Grid) -> dict[str, float | None]:
    """Each atlas's mean Dice with the nearer half of the best-matching others, so that failures do not drag it down."""
    if not matches:
        return {}
    box = union([match.box for match in matches.values()])
    typical = np.median([match.labels.size for match in matches.values()])
    stride = max(1, int((typical / _COMPARED_VOXELS) ** (1 / 3)))
    thinning = target.crop(box).matrix @ np.diag([stride, stride, stride, 1])
    labels, reach = {}, {}
    for name, match in matches.items():
        thinned = match.labels_in(box)[::stride, ::stride, ::stride]
        to_atlas = np.linalg.inv(match.atlas_grid.matrix) @ match.warp.affine @ thinning
        labels[name], reach[name] = (
            thinned.ravel(),
            inside(match.atlas_grid.shape, positions_of(to_atlas, thinned.shape)),
        )
    labelled = np.flatnonzero(sum(one != 0 for one in labels.values()))
    labels = {name: one[labelled] for name, one in labels.items()}
    reach = {name: one.ravel()[labelled] for name, one in reach.items()}

    def dice(first: str, second: str) -> float | None:
        """Over the structures that both have, and where both reach."""
        ours, theirs = matches[first].values, matches[second].values
        if np.array_equal(ours, theirs):
            mine, yours = labels[first] != 0, labels[second] != 0
        else:
            mine, yours = np.isin(labels[first], theirs) & (labels[first] != 0), np.isin(labels[second], ours)
        if not (mine.any() and yours.any()):
            return None
        total = np.count_nonzero(mine & reach[second]) + np.count_nonzero(yours & reach[first])
        return min(1.0, 2 * np.count_nonzero(mine & (labels[first] == labels[second])) / total) if total else None

    witnesses = sorted(matches, key=lambda name: (-matches[name].similarity, name))[:_COMPARED_ATLASES]
    agreements: dict[str, float | None] = {}
    for name in matches:
        scores = sorted(score for other in witnesses if other != name and (score := dice(name, other)) is not None)
        agreements[name] = float(np.mean(scores[len(scores) // 2 :])) if scores else None
    return agreements
