"""Time and memory of the whole untrained `segment` command on large inputs, with an empty cache.

    python Testing/Benchmarks/scale.py clinical|cube|growth... [--keep DIR] [--jobs N]

clinical  a CT of 512 × 512 × 300 voxels from 10 such atlases, beside the scans that they are enlarged from
cube      256³ voxels, 20 atlases and 138 labels: the brains, enlarged until they fill the grid, five of them twice
growth    a hippocampus, then ten times its voxels, its atlases or its targets

A child inherits the peak memory of this process, so read that from a second run with --keep, of one study alone.
Needs ATLASFUSION_DATA.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from hard_cases import pairs, read_pair, write_pair
from registration import linked, measure


def resized(image, labels, size):
    """The same field of view in `size` voxels, with the scan in whole numbers as a scanner stores it."""
    spacing = np.array(image.GetSpacing()) * image.GetSize() / size
    origin = image.TransformContinuousIndexToPhysicalPoint(((spacing / image.GetSpacing() - 1) / 2).tolist())
    geometry = origin, spacing.tolist(), image.GetDirection()
    size = [int(side) for side in size]
    finer = sitk.Resample(image, size, sitk.Transform(), sitk.sitkLinear, *geometry)
    if sitk.GetArrayViewFromImage(image).max() < 2**15:
        finer = sitk.Cast(sitk.Round(finer), sitk.sitkInt16)
    return finer, sitk.Resample(labels, size, sitk.Transform(), sitk.sitkNearestNeighbor, *geometry)


def write_resized(sources, folder, size_of):
    for pair in sources:
        name = pair[0].name.split(".")[0]
        if not (folder / "labels" / f"{name}.nii.gz").exists():
            image, labels = read_pair(pair)
            write_pair(folder, name, resized(image, labels, size_of(image)))
    return folder


def segment(title, targets, library, jobs):
    with tempfile.TemporaryDirectory() as work:
        output = Path(work, "result.nrrd" if len(targets) == 1 else "results")
        command = [sys.executable, "-m", "atlasfusion", "segment", *(image for image, _ in targets)]
        command += ["--atlases", library, "-o", output, "--jobs", jobs, "--cache", Path(work, "cache")]
        run = measure(command, *((output, targets[0][1]) if len(targets) == 1 else ()))
    print(f"{title:20} {run}", flush=True)
    return run


def clinical(data, work, jobs):
    atlases, targets = data / "abdomen-ct/atlases", pairs(data / "abdomen-ct/targets")[:1]
    large_atlases = write_resized(pairs(atlases), work / "ct", lambda _: (512, 512, 300))
    large_targets = pairs(write_resized(targets, work / "ct-target", lambda _: (512, 512, 300)))
    half = segment("half resolution", targets, atlases, jobs)
    full = segment("clinical", large_targets, large_atlases, jobs)
    print(f"  {full.cpu_seconds / half.cpu_seconds:.2f} times the CPU time")


def cube(data, work, jobs):
    brains, targets = pairs(data / "brain/atlases"), pairs(data / "brain/targets")[:1]
    library = write_resized(brains, work / "cube", lambda _: (256,) * 3)
    for index, pair in enumerate(pairs(library)[:5]):
        # Only the voxels are reversed, and the header with them, so the sides stay right.
        write_pair(library, f"z{index}", [sitk.Flip(sitk.ReadImage(str(path)), [True, False, False]) for path in pair])
    segment(
        "256³, 20 atlases", pairs(write_resized(targets, work / "cube-target", lambda _: (256,) * 3)), library, jobs
    )


def growth(data, work, jobs):
    targets = pairs(data / "hippocampus/targets")[:10]
    atlases = pairs(data / "hippocampus/atlases") + pairs(data / "hippocampus/more-atlases")

    def tenfold(image):
        return np.rint(np.array(image.GetSize()) * 10 ** (1 / 3))

    with tempfile.TemporaryDirectory() as links:
        few, many = linked(Path(links, "few"), atlases[:10]), linked(Path(links, "many"), atlases)
        segment("10 atlases", targets[:1], few, jobs)
        large = pairs(write_resized(targets[:1], work / "tenfold-target", tenfold))
        segment("10× voxels", large, write_resized(atlases[:10], work / "tenfold", tenfold), jobs)
        segment("10× atlases", targets[:1], many, jobs)
        segment("10× targets", targets, few, jobs)


def main():
    studies = {study.__name__: study for study in (clinical, cube, growth)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the enlarged scans for the next run")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        for name in arguments.studies:
            studies[name](Path(os.environ["ATLASFUSION_DATA"]), arguments.keep or Path(work), arguments.jobs)


if __name__ == "__main__":
    main()
