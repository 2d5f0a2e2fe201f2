"""Train a library, then segment its targets with the whole command: Dice, CPU time, and the estimate of Dice.

python Testing/Benchmarks/training.py {hippocampus,hippocampus-100,mouse} FOLDER [PART]...

The parts are train, trained, untrained and spoiled; all by default. FOLDER keeps the library between runs.
Every command starts with an empty cache and runs one job.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from hard_cases import SPOILERS, pairs, read_pair, write_pair

DATA = Path(os.environ["ATLASFUSION_DATA"])
LIBRARIES = {
    "hippocampus": ["hippocampus/atlases"],
    "hippocampus-100": ["hippocampus/atlases", "hippocampus/more-atlases"],
    "mouse": ["mouse/atlases"],
}
SPOILED_TARGETS = 3


def command(*arguments):
    """The command's result, and its CPU seconds."""
    with tempfile.TemporaryDirectory() as cache:
        words = [sys.executable, "-m", "atlasfusion", *arguments, "--jobs", "1", "--json", "--cache", cache]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr.splitlines()[-1])
    return json.loads(done.stdout), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def segment(pair, library, folder):
    """The Dice, estimated Dice, flag and volume error of each structure, and the CPU seconds."""
    arguments = "segment", pair[0], "--atlases", library, "--reference", pair[1], "-o", folder / "result.nrrd"
    result, seconds = command(*arguments)
    keys = "dice", "estimated_dice", "doubtful", "volume_error_percent"
    rows = {row["label"]: [row.get(key) for key in keys] for row in result["structures"]}
    return np.array(list(rows.values()), float), seconds


def measure(targets, library, folder):
    tables, seconds = [], []
    for pair in targets:
        table, cpu = segment(pair, library, folder)
        tables.append(table)
        seconds.append(cpu)
        print(
            f"  {pair[0].name}: Dice {table[:, 0].mean():.4f}, estimated {table[:, 1].mean():.4f}, {cpu:.1f} s",
            flush=True,
        )
    dice, estimates, flags, errors = np.moveaxis(tables, -1, 0)
    print(f"Dice {dice.mean():.4f}, volume error {np.nanmean(errors):+.1f} %, {np.mean(seconds):.1f} CPU s a target")
    if not np.isnan(estimates).all():
        print(
            f"Estimate off by {np.nanmean(np.abs(estimates - dice)):.4f}; the targets' own mean of each structure by "
            f"{np.abs(dice - dice.mean(axis=0)).mean():.4f}; {flags.sum():.0f} of {flags.size} structures flagged"
        )


def half_cut_off(image, labels, random):
    middle = int(np.nonzero(sitk.GetArrayViewFromImage(labels))[2].mean())
    return image[middle:], labels


def half_blanked(image, labels, random):
    image[:, int(np.nonzero(sitk.GetArrayViewFromImage(labels))[1].mean()) :] = 0
    return image, labels


def wrong_anatomy(image, labels, random):
    """A piece of a fetal brain under the target's header."""
    other = sitk.GetArrayFromImage(read_pair(pairs(DATA / "fetal")[-1])[0])
    shape = np.array(image.GetSize()[::-1])
    starts = np.maximum((other.shape - shape) // 2 + random.integers(-10, 10, 3), 0)
    piece = sitk.GetImageFromArray(other[tuple(map(slice, starts, starts + shape))])
    piece.CopyInformation(image)
    return piece, labels


def measure_spoiled(targets, library, folder):
    random = np.random.default_rng(0)
    spoilers = [lambda *pair: pair[:2], *SPOILERS.values(), half_cut_off, half_blanked, wrong_anatomy]
    for name, spoil in zip(["as it is", *(one.__name__ for one in spoilers[1:])], spoilers, strict=True):
        tables = []
        for pair in targets[:SPOILED_TARGETS]:
            write_pair(folder / "spoiled", "target", spoil(*read_pair(pair), random))
            tables.append(segment(pairs(folder / "spoiled")[0], library, folder)[0])
        dice, estimate = np.nanmean(np.vstack(tables)[:, :2], axis=0)
        flagged = sum(table[:, 2].any() for table in tables)
        print(f"{name}: Dice {dice:.3f}, estimated {estimate:.3f}, {flagged} of {len(tables)} flagged", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", choices=LIBRARIES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["train", "trained", "untrained", "spoiled"])
    parser.add_argument("--every", type=int, default=1, metavar="N", help="only every Nth target")
    arguments = parser.parse_args()
    folder, sources = arguments.folder, [DATA / source for source in LIBRARIES[arguments.library]]
    for library in (folder / "trained", folder / "untrained"):
        for file in (file for source in sources for pair in pairs(source) for file in pair):
            (library / file.parent.name).mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, library / file.parent.name / file.name)
    targets = pairs(sources[0].parent / "targets")[:: arguments.every]
    for part in arguments.parts:
        print(f"== {part}", flush=True)
        if part == "train":
            result, seconds = command("train", folder / "trained")
            print(json.dumps(result["steps"], indent=1), *result["summary"], f"{seconds:.0f} CPU s", sep="\n")
        elif part == "spoiled":
            measure_spoiled(targets, folder / "trained", folder)
        else:
            measure(targets, folder / part, folder)


if __name__ == "__main__":
    main()
