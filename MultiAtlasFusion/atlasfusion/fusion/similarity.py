"""How alike the target and each atlas are, over the voxels that the atlas reaches."""

import numpy as np

from atlasfusion.fusion.ballot import Block
from atlasfusion.fusion.task import Task
from atlasfusion.fusion.windows import Window

# On normalised intensities, a mean square below this is rounding: the images are equal, or the window is flat.
_ROUNDING = 1e-11


def local_msd(task: Task, block: Block, window: Window) -> np.ndarray:
    box = block.box(window.radii)
    positions, target = block.positions(box), task.intensities.target(box).astype(np.float64)
    measures = np.empty((len(task.ballot.labels), len(positions)))
    for atlas, row in enumerate(measures):
        reach = task.ballot.reach(atlas, box)
        squares = np.square(target - task.intensities.atlas(atlas, box)) * reach
        row[:] = window.means(squares, positions) / _coverage(window, reach, positions)
    return np.where(measures > _ROUNDING, measures, 0)


def _coverage(window: Window, reach: np.ndarray, positions: np.ndarray) -> np.ndarray | float:
    """The share of each window that counts; never 0, since an atlas that is absent abstains anyway."""
    return 1.0 if reach.all() else window.means(reach.astype(np.float64), positions).clip(min=0.5 / len(window.steps))
