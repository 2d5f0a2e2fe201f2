"""What a few known slices gain on the other slices, and what following them costs.

    python Testing/Benchmarks/known_slices.py SET... [--every N] [--slices 2] [--axis z] [--library DIR] [--cache DIR]

The known slices are the reference's, evenly spaced within its labelled extent: two lie at the thirds. Dice leaves
them out, before and after, and is the mean over the structures that the reference has elsewhere. The time is that of
the whole second command, with one job and cached registrations. `--library` names a trained copy of the set's atlases.
Needs ATLASFUSION_DATA.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from accuracy import SETS
from hard_cases import pairs
from registration import measure

from atlasfusion.workflows.known import AXES


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def evenly_spaced(truth, axis, count):
    first, *_, last = np.flatnonzero(np.moveaxis(truth, axis, 0).any(axis=(1, 2)))
    return [round(first + (last - first) * number / (count + 1)) for number in range(1, count + 1)]


def dice_elsewhere(labels, truth, axis, slices):
    labels, truth = (np.delete(one, slices, axis) for one in (labels, truth))
    masks = ((labels == value, truth == value) for value in np.unique(truth[truth != 0]))
    return np.mean([2 * (ours & true).sum() / (ours.sum() + true.sum()) for ours, true in masks])


def run(library, scan, reference, axis, count, folder, cache):
    """Dice before and after, and the CPU seconds of following."""
    image = sitk.ReadImage(reference)
    truth = sitk.GetArrayFromImage(image)
    slices, known = evenly_spaced(truth, axis, count), np.zeros_like(truth)
    np.moveaxis(known, axis, 0)[slices] = np.moveaxis(truth, axis, 0)[slices]
    given = sitk.GetImageFromArray(known)
    given.CopyInformation(image)
    sitk.WriteImage(given, folder / "known.nii.gz")

    command = [
        sys.executable,
        "-m",
        "atlasfusion",
        "segment",
        scan,
        "--atlases",
        library,
        "--jobs",
        1,
        "--cache",
        cache,
    ]
    outputs = [folder / f"{when}-{scan.name}" for when in ("before", "after")]
    measure([*command, "-o", outputs[0]])
    used = measure([*command, "-o", outputs[1], "--known", folder / "known.nii.gz"])
    before, after = map(voxels, outputs)
    assert np.array_equal(after.take(slices, axis), truth.take(slices, axis))
    return *(dice_elsewhere(one, truth, axis, slices) for one in (before, after)), used.cpu_seconds


def show(title, before, after, seconds):
    print(f"{title:40} Dice {before:.4f} to {after:.4f} ({after - before:+.4f}), {seconds:5.1f} s CPU", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="+", choices=("abdomen-ct", "heart", "hippocampus", "mouse"))
    parser.add_argument("--every", type=int, default=1, help="take every Nth target")
    parser.add_argument("--slices", type=int, default=2)
    parser.add_argument("--axis", choices=list(AXES), default="z")
    parser.add_argument("--library", type=Path)
    parser.add_argument("--cache", type=Path)
    arguments, data = parser.parse_args(), Path(os.environ["ATLASFUSION_DATA"])
    for name in arguments.sets:
        atlases, targets, _ = SETS[name]
        library, axis, figures = arguments.library or data / atlases, AXES.index(arguments.axis), []
        with tempfile.TemporaryDirectory() as temporary:
            folder, cache = Path(temporary), arguments.cache or Path(temporary, "cache")
            for scan, reference in pairs(data / targets)[:: arguments.every]:
                figures.append(run(library, scan, reference, axis, arguments.slices, folder, cache))
                show(f"  {scan.name}", *figures[-1])
        show(f"{name}, {len(figures)} targets", *np.mean(figures, axis=0))


if __name__ == "__main__":
    main()
