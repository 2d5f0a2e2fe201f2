"""CPU time and peak memory of every fusion method on a large synthetic case, and their growth.

    python Testing/Benchmarks/fusion_scale.py large     20 atlases of 256³ voxels with 130 labels
    python Testing/Benchmarks/fusion_scale.py growth    a small case, then ten times its voxels, atlases or labels

Each fusion runs in a process of its own, on one thread, from files; its peak memory includes the inputs.

The labels are Voronoi cells of a ball that fills a quarter of the grid, and each atlas is off by a smooth field of
about one voxel along each axis. Needs Linux.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial import KDTree

import atlasfusion
from atlasfusion.fusion.run import fuse_warped
from atlasfusion.fusion.table import METHODS
from atlasfusion.fusion.votes import NativeLabels, WarpedAtlas, WarpedLibrary

# Side of the grid in voxels, atlases, labels.
CASES = {
    "large": {"256³, 20 atlases, 130 labels": (256, 20, 130)},
    "growth": {
        "64³, 4 atlases, 13 labels": (64, 4, 13),
        "10× voxels": (138, 4, 13),
        "10× atlases": (64, 40, 13),
        "10× labels": (64, 4, 130),
    },
}
DECONVOLVED = "majority, deconvolved"
RUNS = [*(name for name, method in METHODS.items() if not method.needs_registration), DECONVOLVED]


def misregistration(side, seed):
    """Each voxel's place in the true anatomy: off by a smooth field of about one voxel along each axis."""
    random, coordinates = np.random.default_rng(seed), np.indices((side,) * 3, np.float32)
    knots = side // 12
    spread = ndimage.zoom(np.eye(knots), (side / knots, 1), order=3).astype(np.float32)
    for axis in coordinates:
        axis += spread @ np.tensordot(spread, random.standard_normal((knots,) * 3, np.float32), 1) @ spread.T
    return coordinates


def write_case(folder, side, atlases, labels):
    """A ball that fills a quarter of the grid, cut into Voronoi cells of different brightness."""
    random, truth = np.random.default_rng(0), np.zeros((side,) * 3, np.uint8)
    ball = np.argwhere(sum((axis - side / 2) ** 2 for axis in np.ogrid[:side, :side, :side]) < (0.39 * side) ** 2)
    truth[tuple(ball.T)] = 1 + KDTree(random.choice(ball, labels, replace=False)).query(ball)[1]
    brightness = np.append(0, random.uniform(300, 1000, labels)).astype(np.float32)

    def scan(anatomy):
        return brightness[anatomy] + 30 * random.standard_normal(anatomy.shape, np.float32)

    def write(array, name):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        sitk.WriteImage(sitk.GetImageFromArray(array), str(folder / name))

    for seed in range(atlases):
        warped = truth[tuple(np.rint(misregistration(side, seed)).clip(0, side - 1).astype(np.int16))]
        write(warped, f"labels/{seed:02d}.nrrd")
        write(scan(warped), f"images/{seed:02d}.nrrd")
    write(truth, "truth.nrrd")
    write(scan(truth), "target.nrrd")


def fuse_through_transforms(folder, method):
    def read(path):
        return sitk.GetArrayFromImage(sitk.ReadImage(str(path)))

    truth = read(folder / "truth.nrrd")

    def native(seed):
        return lambda: NativeLabels(truth, (1.0,) * 3, misregistration(len(truth), seed))

    paths = sorted((folder / "labels").iterdir())
    atlases = [WarpedAtlas(path.stem, read(path), native=native(int(path.stem))) for path in paths]
    return fuse_warped(WarpedLibrary(atlases, None, (1.0,) * 3), method, {})


def fuse_once(folder, run):
    method = METHODS[run.split(",")[0]]
    settings = {"deconvolve_alpha": 0.04, "deconvolve_beta": 0.34} if run == DECONVOLVED else {}
    if method.needs_transforms:
        return fuse_through_transforms(folder, method.name).details
    inputs = {"images": folder / "images", "target": folder / "target.nrrd", "posteriors": method.has_posteriors}
    return atlasfusion.fuse(folder / "labels", method=method.name, jobs=1, **inputs, **settings).details


def measure_here(folder, warm_up, run):
    """Fuses a tiny case first, so that imports and the loading of kernels are not timed."""
    fuse_once(warm_up, run)
    started = time.process_time()
    disputed = fuse_once(folder, run)["disputed_voxels"]
    seconds = time.process_time() - started
    # getrusage would report the parent's peak where that is higher, since a child inherits it.
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    print(json.dumps({"seconds": seconds, "gigabytes": int(peak.split()[1]) * 1024 / 1e9, "disputed": disputed}))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=CASES)
    parser.add_argument("--methods", nargs="+", default=RUNS, choices=RUNS, metavar="M")
    parser.add_argument("--keep", type=Path, help="folder that keeps the generated cases for the next run")
    arguments = parser.parse_args()
    cases, environment = CASES[arguments.study], os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as scratch:
        folders = {
            size: (arguments.keep or Path(scratch)) / "-".join(map(str, size)) for size in [(24, 3, 3), *cases.values()]
        }
        for size, folder in folders.items():
            if not (folder / "target.nrrd").exists():
                write_case(folder, *size)
        warm_up, *folders = folders.values()
        print("| Method |", " | ".join(cases), "|\n|---|" + "---|" * len(cases))
        for run in arguments.methods:
            commands = [[sys.executable, __file__, "--measure", folder, warm_up, run] for folder in folders]
            results = [json.loads(subprocess.check_output(command, env=environment)) for command in commands]
            cells = [f"{one['seconds']:.3g} s, {one['gigabytes']:.2f} GB" for one in results]
            print(f"| {run} |", " | ".join(cells), "|", flush=True)
        print("| disputed voxels |", " | ".join(f"{one['disputed']:,}" for one in results), "|")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure_here(Path(sys.argv[2]), Path(sys.argv[3]), sys.argv[4])
    else:
        main()
