"""The peer pipeline: greedy registration, then ANTs joint label fusion, on one thread.

python Testing/Benchmarks/peer.py TARGET LIBRARY OUT.nii.gz [--keep DIR]
"""

import os

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"

import argparse
import io
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

CROP_VOXELS = 200_000


def register_with_greedy(target, image, labels, folder):
    """Write `folder`/images/NAME and `folder`/labels/NAME: the atlas on the target's grid."""
    from picsl_greedy import Greedy3D

    is_crop = np.prod(sitk.ReadImage(str(target)).GetSize()) < CROP_VOXELS
    affine_steps, dense_steps = ("30x0", "40x30") if is_crop else ("60x30x0", "60x40x15")
    matrix, warp = folder / "affine.mat", folder / "warp.nii"
    name = image.name.split(".")[0] + ".nii"
    pair = f"-threads 1 -i {target} {image} -m WNCC 2x2x2"
    for command in (
        f"{pair} -a -dof 12 -ia-image-centers -n {affine_steps} -o {matrix}",
        f"{pair} -it {matrix} -n {dense_steps} -s 2.0vox 0.5vox -o {warp}",
        f"-threads 1 -rf {target} -rm {image} {folder / 'images' / name} "
        f"-ri LABEL 0.2vox -rm {labels} {folder / 'labels' / name} -r {warp} {matrix}",
    ):
        Greedy3D().execute(command, out=io.StringIO(), err=io.StringIO())
    warp.unlink()


def fuse_with_ants(target, images, labels):
    """Joint fusion of arrays on one grid, given only the disputed voxels as its mask."""
    import ants

    stack = np.stack(labels)
    disputed = (stack != stack[0]).any(axis=0)

    def to_ants(array):
        return ants.from_numpy(np.ascontiguousarray(array, dtype=np.float32))

    # ANTs gives label 0 no posterior, so every label moves up by one.
    fused = ants.joint_label_fusion(
        to_ants(target),
        to_ants(disputed),
        [to_ants(image) for image in images],
        label_list=[to_ants(one.astype(np.float32) + 1) for one in labels],
        beta=2,
        rho=0.1,
        rad=[2] * target.ndim,
        r_search=3,
        usecor=True,
    )["segmentation"].numpy()
    return np.where(disputed, np.maximum(fused - 1, 0), stack[0]).astype(np.uint16)


def segment_with_peer(target, library, output, folder):
    for part in ("images", "labels"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    for image in sorted((library / "images").iterdir()):
        register_with_greedy(target, image, library / "labels" / image.name, folder)

    def read_all(part):
        return [sitk.GetArrayFromImage(sitk.ReadImage(str(path))) for path in sorted((folder / part).iterdir())]

    scan = sitk.ReadImage(str(target))
    labels = read_all("labels")
    if len(labels) > 1:
        labels = [fuse_with_ants(sitk.GetArrayFromImage(scan), read_all("images"), labels)]
    fused = sitk.GetImageFromArray(labels[0])
    fused.CopyInformation(scan)
    sitk.WriteImage(fused, str(output))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("target", "library", "output"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--keep", type=Path, help="a new folder that keeps the warped atlases")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        tempfile.tempdir = scratch  # ANTs leaves its posteriors in the temporary folder.
        segment_with_peer(arguments.target, arguments.library, arguments.output, arguments.keep or Path(scratch))


if __name__ == "__main__":
    main()
