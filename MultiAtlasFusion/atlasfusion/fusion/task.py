"""What a method is given, and what it gives back."""

import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from atlasfusion.errors import InputError
from atlasfusion.fusion.ballot import Ballot, Block
from atlasfusion.fusion.intensities import Intensities
from atlasfusion.fusion.matches import SearchCache
from atlasfusion.fusion.warped import WarpedLibrary
from atlasfusion.parallel import LocalPool, stop_if_abandoned
from atlasfusion.progress import Progress

R = TypeVar("R")

# Posteriors below this are not stored: they can decide nothing, and would make the table dense.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Outcome:
    """A method gives `posteriors` (rows of the ballot × codes), or else the `winners`' codes and where they `tied`."""

    posteriors: sparse.csr_array | None = None
    details: dict[str, Any] = field(default_factory=dict)
    winners: np.ndarray | None = None
    tied: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Task:
    """A method is a function from this to an `Outcome`. `settings` has a checked value for each of its parameters."""

    library: WarpedLibrary
    ballot: Ballot
    settings: Mapping[str, Any]
    jobs: int = 1
    searches: SearchCache | None = None
    progress: Progress = field(default_factory=Progress)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def intensities(self) -> Intensities:
        with self._lock:  # Or each thread would measure the scales for itself.
            return self._intensities

    @cached_property
    def _intensities(self) -> Intensities:
        images = [atlas.image for atlas in self.library.atlases if atlas.image is not None]
        assert self.library.target is not None
        return Intensities(self.library.target, images, self.ballot.reaches, self.settings["normalise"])

    def radii(self, name: str) -> np.ndarray:
        """The setting `name` in voxels along (z, y, x). One number shrinks on the coarser axes."""
        radius, spacing = self.settings[name], np.array(self.library.spacing, float)
        extended = np.array(self.ballot.shape[-len(spacing) :]) > 1
        if isinstance(radius, int):
            finest = spacing[extended].min() if extended.any() else spacing.min()
            radii = np.floor(radius * finest / spacing + 0.5001).astype(int)
        elif len(radius) == len(spacing):
            radii = np.array(radius[::-1])
        else:
            cause = f"has {len(radius)} numbers, but the images have {len(spacing)} axes"
            raise InputError(name, cause, "Give one number, or one for each axis")
        return np.pad(radii * extended, (3 - len(spacing), 0))

    def map(self, stage: str, work: Callable[[Any], R], items: list[Any]) -> Iterator[R]:
        """`work` on each item, in `jobs` threads, with progress."""

        def work_unless_abandoned(item: Any) -> R:
            stop_if_abandoned()
            return work(item)

        return self.progress.track(stage, LocalPool(self.jobs).map(work_unless_abandoned, items), [""] * len(items))

    def each_block(self, stage: str, work: Callable[[Block], R]) -> Iterator[R]:
        return self.map(stage, lambda rows: work(self.ballot.block(rows)), self.ballot.block_rows())

    def each_atlas(self, stage: str, work: Callable[[int], R]) -> Iterator[R]:
        return self.map(stage, work, list(range(len(self.library.atlases))))

    def tally(
        self, score: Callable[[Block], tuple[np.ndarray, np.ndarray]], stage: str = "Counting votes"
    ) -> sparse.csr_array:
        """Posteriors from `score`, which gives a block's candidate codes and its scores (voxels × candidates)."""
        count = len(self.ballot.values)
        return self.stack(list(self.each_block(stage, lambda block: to_posteriors(*score(block), count))))

    def stack(self, tables: list[sparse.csr_array]) -> sparse.csr_array:
        return sparse.vstack(tables, format="csr") if tables else sparse.csr_array((0, len(self.ballot.values)))


def parts(count: int, values_each: int, values_at_once: int = 2**17) -> list[slice]:
    """`range(count)` in pieces, to bound the temporary arrays; by default they fit the processor's cache."""
    size = max(values_at_once // values_each, 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def to_posteriors(codes: np.ndarray, scores: np.ndarray, count: int) -> sparse.csr_array:
    """Rows that sum to one, out of `count` columns. Negative scores count as 0, and so do those of abstention."""
    scores[:, codes >= count] = 0
    cells = np.flatnonzero(scores > 0)
    rows, values = cells // len(codes), scores.take(cells)
    kept = np.flatnonzero(values > _NEGLIGIBLE * np.bincount(rows, values)[rows])
    rows, values = rows[kept], values[kept]
    columns = cells[kept] - rows * len(codes)
    shares = values / np.bincount(rows, values, len(scores))[rows]
    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=len(scores)))).astype(np.int32)
    return sparse.csr_array((shares.astype(np.float32), codes[columns].astype(np.int32), starts), (len(scores), count))


def renumber(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes that occur, and `codes` as indices into them: a block holds few of the labels."""
    occurs = np.bincount(codes.ravel()) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1).astype(codes.dtype).take(codes)


def add_votes(votes: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Candidates and scores, as `Task.tally` wants them, from `votes` and `weights` of shape (atlases, voxels)."""
    codes, columns = renumber(votes)
    cells = columns + np.arange(votes.shape[1]) * len(codes)
    flat_weights = None if weights is None else np.broadcast_to(weights, votes.shape).ravel()
    return codes, np.bincount(cells.ravel(), flat_weights, votes.shape[1] * len(codes)).reshape(-1, len(codes))
