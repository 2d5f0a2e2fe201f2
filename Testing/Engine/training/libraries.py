"""The small synthetic libraries that the tests of training share."""

import shutil
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from atlasfusion.evaluation.metrics import evaluate
from atlasfusion.synthetic import make_subject

# Trained by the first release, on `subject(1)` to `subject(6)`. It must never be made again: later releases open it.
TRAINED = Path(__file__).parents[2] / "Fixtures" / "trained-library-1"


def subject(seed):
    """Drawn by a habit that no warp can carry over: the nucleus takes in the brighter half of the voxels around it."""
    scan, labels = make_subject(seed, (40, 36))
    values, grey = sitk.GetArrayFromImage(labels), sitk.GetArrayFromImage(scan)
    rim = ndimage.binary_dilation(values == 5) & (values == 0)
    values[rim & (grey > np.median(grey[rim]))] = 5
    return scan, sitk.GetImageFromArray(values)


def copy_of_trained(folder):
    return Path(shutil.copytree(TRAINED, folder / "library"))


def model_of(library):
    (path,) = (library / ".atlasfusion").glob("model-*.npz")
    return path


def mean_dice(result, truth):
    return evaluate(result.labels, truth).mean_dice
