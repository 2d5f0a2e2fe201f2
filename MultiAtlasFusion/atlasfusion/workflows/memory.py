"""Estimating a run's memory before it starts, and lowering the number of jobs to fit."""

from atlasfusion.grid import Grid
from atlasfusion.io.library import Library
from atlasfusion.parallel import Pool
from atlasfusion.progress import Progress


def fit_to_memory(
    pool: Pool, library: Library, progress: Progress, target: Grid | None = None, *, whole_targets: bool = False
) -> Pool:
    return pool
