"""Harder versions of the public scans, for the registration benchmark. Each keeps true labels."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation


def pairs(library):
    return [(image, library / "labels" / image.name) for image in sorted((library / "images").iterdir())]


def read_pair(pair):
    return sitk.ReadImage(str(pair[0]), sitk.sitkFloat32), sitk.Cast(sitk.ReadImage(str(pair[1])), sitk.sitkUInt8)


def write_pair(folder, name, pair):
    for part, image in zip(("images", "labels"), pair, strict=True):
        (folder / part).mkdir(parents=True, exist_ok=True)
        sitk.WriteImage(image, str(folder / part / f"{name}.nii.gz"))


def tilted(image, labels, random):
    """Turned by 30° about a random axis. Only the header turns, so that no blur is mistaken for a loss."""
    axis = random.normal(size=3)
    turn = Rotation.from_rotvec(30 * axis / np.linalg.norm(axis), degrees=True).as_matrix()
    for one in (image, labels):
        one.SetDirection((turn @ np.reshape(one.GetDirection(), (3, 3))).ravel().tolist())
    return image, labels


def moved(image, labels, random):
    shift = random.normal(size=3)
    for one in (image, labels):
        one.SetOrigin((np.array(one.GetOrigin()) + 300 * shift / np.linalg.norm(shift)).tolist())
    return image, labels


def biased(image, labels, random):
    """Under a smooth field that is four times as strong at its brightest as at its darkest."""
    values = sitk.GetArrayFromImage(image)
    field = ndimage.zoom(random.normal(size=(3, 3, 3)), np.array(values.shape) / 3)
    spoiled = sitk.GetImageFromArray((values * 4 ** (field / np.ptp(field))).astype(np.float32))
    spoiled.CopyInformation(image)
    return spoiled, labels


def thick(image, labels, random):
    """In slices four times as thick: 4 mm for the hippocampus."""
    image = sitk.BinShrink(image, [1, 1, 4])
    return image, sitk.Resample(labels, image, sitk.Transform(), sitk.sitkLabelLinear)


SPOILERS = {spoil.__name__: spoil for spoil in (tilted, moved, biased, thick)}


def wide_field(organ_pair, body_pair, random):
    """A synthetic composite of 480 × 480 × 15 voxels at 0.73 × 0.73 × 5 mm.

    An enlarged hippocampus crop is the organ, in an enlarged mouse brain as the body. The body lies up to 30 mm
    off centre and the organ up to 10 mm off its place in the body; both are tilted, under a bias field and noise.
    """
    fine = sitk.Image([480, 480, 45], sitk.sitkFloat32)
    fine.SetSpacing([0.73, 0.73, 5 / 3])
    centre = np.array(fine.GetSize()) * fine.GetSpacing() / 2 + random.uniform(-1, 1, 3) * (30, 30, 5)

    def placed(image, anchor, at, enlargement, turn, interpolator=sitk.sitkLinear):
        transform = sitk.AffineTransform((turn / enlargement).ravel().tolist(), (anchor - at).tolist(), at.tolist())
        return sitk.GetArrayFromImage(sitk.Resample(image, fine, transform, interpolator))

    def scaled(image):
        values = sitk.GetArrayViewFromImage(image)
        return image / float(np.percentile(values[values > 0], 95))

    def middle(labels):
        indices = np.argwhere(sitk.GetArrayViewFromImage(labels)).mean(axis=0)[::-1]
        return np.array(labels.TransformContinuousIndexToPhysicalPoint(indices.tolist()))

    def tilt():
        return Rotation.from_rotvec(random.normal(0, 5, 3), degrees=True).as_matrix()

    (organ, labels), (body, body_labels) = read_pair(organ_pair), read_pair(body_pair)
    fading = sitk.GetImageFromArray(
        np.minimum(ndimage.distance_transform_edt(np.pad(np.ones(organ.GetSize()[::-1]), 1))[1:-1, 1:-1, 1:-1] / 5, 1)
    )
    fading.CopyInformation(organ)
    pose = middle(labels), centre + (15, 25, 0) + random.uniform(-1, 1, 3) * (10, 10, 3), 1.5, tilt()
    share = placed(fading, *pose)
    values = share * placed(scaled(organ), *pose)
    values += (1 - share) * placed(scaled(body), middle(body_labels), centre, 24, tilt())

    grid = sitk.BinShrink(fine, [1, 1, 3])
    values = values.reshape(15, 3, 480, 480).mean(axis=1)
    values = np.hypot(values + random.normal(0, 0.06, values.shape), random.normal(0, 0.06, values.shape))
    image = sitk.GetImageFromArray(values.astype(np.float32) * 500)
    truth = sitk.GetImageFromArray(placed(labels, *pose, sitk.sitkLabelLinear)[1::3])
    for one in (image, truth):
        one.CopyInformation(grid)
    return biased(image, truth, random)


def adult_sized(pair):
    """A fetal template enlarged to fill 256 × 128 × 256 voxels as an adult brain does, with noise."""
    image, labels = read_pair(pair)
    grid = sitk.Image([256, 128, 256], sitk.sitkFloat32)
    grid.SetSpacing([0.9375, 1.5, 0.9375])
    middle = np.array(image.TransformContinuousIndexToPhysicalPoint([size / 2 for size in image.GetSize()]))
    centre = np.array(grid.GetSize()) * grid.GetSpacing() / 2
    transform = sitk.AffineTransform((np.eye(3) / 1.6).ravel().tolist(), (middle - centre).tolist(), centre.tolist())
    noise = 0.01 * float(sitk.GetArrayViewFromImage(image).max())
    scan = sitk.Abs(sitk.AdditiveGaussianNoise(sitk.Resample(image, grid, transform), noise, seed=1))
    return scan, sitk.Resample(labels, grid, transform, sitk.sitkNearestNeighbor)
