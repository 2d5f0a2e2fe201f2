"""Accuracy, shapes, time and memory of the untrained default on each set, beside an earlier release.

    python Testing/Benchmarks/accuracy.py SET... [--every N] [--release CHECKOUT] [--bundled PYTHON] [--beside-every N]

Each target is one whole `segment` command with one job and an empty cache; the contenders take turns. Figures are
means over the structures that the reference has, then over the targets. "Pieces" are the connected regions beyond the
reference's. Needs ATLASFUSION_DATA. The very first run in a checkout also compiles the kernels, so repeat it.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from hard_cases import pairs
from registration import measure

import atlasfusion

CHECKOUT = Path(__file__).parents[2]
# Each set's atlases and targets, and the labels that are not scored.
SETS = {
    "abdomen-ct": ("abdomen-ct/atlases", "abdomen-ct/targets", ()),
    "abdomen-mr": ("abdomen-ct/atlases", "abdomen-ct/mr-targets", ()),
    "heart": ("heart/atlases", "heart/targets", ()),
    "hippocampus": ("hippocampus/atlases", "hippocampus/targets", ()),
    "mouse": ("mouse/atlases", "mouse/targets", ()),
    "brain": ("brain/atlases", "brain/targets", (42, 43, 63, 64)),
}


def score(result, reference, unscored):
    """Mean Dice, surplus pieces and HD95 in millimetres."""
    structures = atlasfusion.evaluate(result, reference).structures
    scored = [one for one in structures if one["reference_volume_mm3"] and one["label"] not in unscored]
    pieces = {one["label"]: one["regions"] for one in atlasfusion.evaluate(reference, reference).structures}
    surplus = [max(one["regions"] - pieces[one["label"]], 0) for one in scored]
    distances = [one["hd95_mm"] for one in scored if one["hd95_mm"] is not None]
    return np.mean([one["dice"] for one in scored]), np.mean(surplus), np.mean(distances)


def run(checkout, python, library, target, output, unscored):
    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as cache:
        command = [python, "-m", "atlasfusion", "segment", target[0], "--atlases", library, "-o", output]
        used = measure([*command, "--jobs", 1, "--cache", cache], PYTHONPATH=str(checkout / "MultiAtlasFusion"))
    return *score(output, target[1], unscored), used.cpu_seconds, used.gigabytes


def show(title, figures):
    dice, pieces, hd95, seconds, gigabytes = figures
    shapes = f"Dice {dice:.4f}, {pieces:5.2f} pieces, HD95 {hd95:5.2f} mm"
    print(f"{title:50} {shapes}, {seconds:5.1f} s CPU, {gigabytes:.2f} GB", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="+", choices=SETS)
    parser.add_argument("--every", type=int, default=1, help="take every Nth target")
    parser.add_argument("--release", type=Path, help="another checkout, to run beside this one")
    parser.add_argument("--bundled", help="a Python with only Slicer's packages, to run beside this one")
    parser.add_argument("--beside-every", type=int, default=1, help="run those two on every Nth of the targets")
    parser.add_argument("--keep", type=Path, help="a folder for the results")
    arguments, data = parser.parse_args(), Path(os.environ["ATLASFUSION_DATA"])
    with tempfile.TemporaryDirectory() as temporary:
        contenders = {"ours": (CHECKOUT, sys.executable)}
        contenders |= {"release": (arguments.release, sys.executable)} if arguments.release else {}
        contenders |= {"bundled": (CHECKOUT, arguments.bundled)} if arguments.bundled else {}
        for name in arguments.sets:
            library, targets, unscored = SETS[name]
            runs = {who: [] for who in contenders}
            for number, target in enumerate(pairs(data / targets)[:: arguments.every]):
                for who in ["ours"] if number % arguments.beside_every else contenders:
                    output = Path(arguments.keep or temporary, who, name, target[0].name)
                    runs[who].append(run(*contenders[who], data / library, target, output, unscored))
                    show(f"  {target[0].name} {who}", runs[who][-1])
            ours = np.mean(runs["ours"][:: arguments.beside_every], axis=0)
            for who, figures in runs.items():
                means = np.mean(figures, axis=0)
                show(f"{name}, {len(figures)} targets, {who}", [*means[:-1], np.max(figures, 0)[-1]])
                if who != "ours":
                    print(f"  beside ours: Dice {means[0] - ours[0]:+.4f}, {means[3] / ours[3]:.2f} times as long")


if __name__ == "__main__":
    main()
