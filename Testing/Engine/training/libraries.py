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


def dyed_subject(seed):
    """With bright spots, label 7, that lie elsewhere in each subject, where no warp can find them."""
    scan, labels = subject(seed)
    values, grey = sitk.GetArrayFromImage(labels), sitk.GetArrayFromImage(scan)
    spot = np.zeros(values.shape, bool)
    spot.flat[np.random.default_rng(seed).choice(np.flatnonzero(values), 10)] = True
    spot = ndimage.binary_dilation(spot)
    values[spot], grey[spot] = 7, 1.3 * grey.max()
    return sitk.GetImageFromArray(grey), sitk.GetImageFromArray(values)


def write_atlases(folder, pairs, first=1):
    for number, pair in enumerate(pairs, first):
        for part, image in zip(("images", "labels"), pair, strict=True):
            (folder / part).mkdir(parents=True, exist_ok=True)
            sitk.WriteImage(image, folder / part / f"subject_{number}.nrrd")
    return folder


def copy_of_trained(folder):
    return Path(shutil.copytree(TRAINED, folder / "library"))


def model_of(library):
    (path,) = (library / ".atlasfusion").glob("model-*.npz")
    return path


def mean_dice(result, truth):
    return evaluate(result.labels, truth).mean_dice


def rescan(pair, seed, noise=0.15, degrees=0.0, spacing=1.0):
    """The same person again: in another pose and voxel size, cropped, and with other noise, bias and brightness."""
    random, (scan, labels) = np.random.default_rng(seed), pair
    centre = scan.TransformContinuousIndexToPhysicalPoint([size / 2 for size in scan.GetSize()])
    angle = np.radians(degrees)
    pose = sitk.Euler2DTransform(centre, angle) if len(centre) == 2 else sitk.Euler3DTransform(centre, 0, angle, angle)
    size, steps = [int(size / spacing) for size in scan.GetSize()], [step * spacing for step in scan.GetSpacing()]
    grid = {"outputOrigin": scan.GetOrigin(), "outputSpacing": steps, "outputDirection": scan.GetDirection()}
    scan = sitk.Resample(sitk.Cast(scan, sitk.sitkFloat32), size, pose, useNearestNeighborExtrapolator=True, **grid)
    labels = sitk.Resample(labels, scan, pose, sitk.sitkNearestNeighbor)
    values = sitk.GetArrayFromImage(scan) * np.linspace(0.85, 1.15, size[0]) * random.uniform(0.5, 3)
    noisy = sitk.GetImageFromArray((values + random.normal(0, noise * values.std(), values.shape)).astype(np.float32))
    noisy.CopyInformation(scan)
    return noisy[2:-1, 1:-2], labels[2:-1, 1:-2]


def write_masks(folder, seeds, untraced=()):
    """A folder a subject, with two channels and one mask a structure. The body holds all the other structures.

    `untraced` holds (seed, structure) for the masks to leave out.
    """
    rows = ["image,image_2,labels,name"]
    for seed in seeds:
        scan, labels = subject(seed)
        body = sitk.BinaryFillhole(sitk.BinaryDilate(labels != 0, (3, 3)))
        masks = {"body": body, "shell": labels == 1, "cavity": labels == 2, "nucleus": labels == 5}
        (folder / f"s{seed}" / "masks").mkdir(parents=True)
        for name in (name for name in masks if (seed, name) not in untraced):
            sitk.WriteImage(masks[name], folder / f"s{seed}" / "masks" / f"{name}.nrrd")
        sitk.WriteImage(scan, folder / f"s{seed}" / "first.nrrd")
        sitk.WriteImage(sitk.AdditiveGaussianNoise(-scan, 20, 0, seed), folder / f"s{seed}" / "second.nrrd")
        rows.append(f"s{seed}/first.nrrd,s{seed}/second.nrrd,s{seed}/masks,s{seed}")
    (folder / "pairs.csv").write_text("\n".join(rows))
    return folder / "pairs.csv"
