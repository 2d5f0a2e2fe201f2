"""The whole `segment` command beside the peer pipeline: one thread each, cold cache, default settings.

    python Testing/Benchmarks/registration.py hippocampus|mouse|fetal|wide|brain [--every N] [--peer-every N]
    python Testing/Benchmarks/registration.py robustness|cores

Needs ATLASFUSION_DATA, and the `benchmark` extra for the peer.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import hard_cases
import numpy as np
import SimpleITK as sitk
from hard_cases import SPOILERS, pairs, read_pair, write_pair

import atlasfusion


@dataclass
class Run:
    dice: float
    cpu_seconds: float
    wall_seconds: float
    gigabytes: float

    def __str__(self):
        return (
            f"Dice {self.dice:.4f}, {self.cpu_seconds:6.1f} s CPU, {self.wall_seconds:6.1f} s, {self.gigabytes:.2f} GB"
        )


def measure(command, output=None, reference=None, **environment):
    started = time.monotonic()
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen([*map(str, command)], stdout=log, stderr=log, env=os.environ | environment)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read().decode()[-2000:])
    wall = time.monotonic() - started
    dice = atlasfusion.evaluate(output, reference).mean_dice if output else np.nan
    return Run(dice, usage.ru_utime + usage.ru_stime, wall, usage.ru_maxrss * 1024 / 1e9)


def ours(target, library, work, jobs=1, **environment):
    shutil.rmtree(work / "cache", ignore_errors=True)
    command = [sys.executable, "-m", "atlasfusion", "segment", target[0], "--atlases", library]
    command += ["-o", work / "ours.nrrd", "--jobs", jobs, "--cache", work / "cache"]
    return measure(command, work / "ours.nrrd", target[1], **environment)


def peer(target, library, work, python):
    command = [python, Path(__file__).with_name("peer.py"), target[0], library, work / "peer.nii.gz"]
    return measure(command, work / "peer.nii.gz", target[1], OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def linked(folder, atlases):
    for pair in atlases:
        for part, path in zip(("images", "labels"), pair, strict=True):
            (folder / part).mkdir(parents=True, exist_ok=True)
            (folder / part / path.name).symlink_to(path.resolve())
    return folder


def build_case(name, data, work):
    """The targets and the atlases."""
    if name in ("hippocampus", "mouse"):
        return pairs(data / name / "targets"), pairs(data / name / "atlases")
    fetal = pairs(data / "fetal")
    if name == "fetal":
        return [fetal.pop(len(fetal) // 2)], fetal
    if name == "brain":
        made, atlas_count = map(hard_cases.adult_sized, fetal[-8:]), 7
    else:
        bodies = pairs(data / "mouse/atlases") + pairs(data / "mouse/targets")
        organs, random = pairs(data / "hippocampus/more-atlases"), np.random.default_rng(1)
        made = (hard_cases.wide_field(organ, body, random) for organ, body in zip(organs, bodies, strict=False))
        atlas_count = 10
    for index, pair in enumerate(made):
        write_pair(work / name, f"{name}_{index:02d}", pair)
    return pairs(work / name)[atlas_count:], pairs(work / name)[:atlas_count]


def compare(data, work, arguments):
    targets, atlases = build_case(arguments.case, data, work)
    atlases = atlases[-arguments.atlases :] if arguments.atlases else atlases
    library = linked(work / "library", atlases)
    targets = targets[:: arguments.every]
    contenders = {
        "peer": (
            targets[:: arguments.peer_every] if arguments.peer_every else [],
            peer,
            library,
            arguments.peer_python,
        ),
        "ours": (targets, ours, library, arguments.jobs),
        "trained": (targets if arguments.trained else [], ours, arguments.trained, arguments.jobs),
    }
    runs = {who: {} for who in contenders}
    for who, (chosen, run, folder, option) in contenders.items():
        for target in chosen:
            runs[who][target] = run(target, folder, work, option)
            print(f"{target[0].name} {who:8} {runs[who][target]}", flush=True)
    for who, done in runs.items():
        if done:
            print(f"{who}, {len(done)} targets: {mean(done.values())}")
        if done and who != "peer" and runs["peer"]:
            mine, theirs = mean(done[target] for target in runs["peer"]), mean(runs["peer"].values())
            speed = theirs.cpu_seconds / mine.cpu_seconds
            print(f"  on the peer's targets: Dice {mine.dice - theirs.dice:+.4f}, {speed:.1f} times as fast")


def robustness(data, work, arguments):
    library, random = data / "hippocampus/atlases", np.random.default_rng(0)
    targets = pairs(data / "hippocampus/targets")[:: arguments.every]
    print(f"{'plain':12}", mean(ours(target, library, work) for target in targets), flush=True)
    print(f"{'no elastix':12}", mean(ours(target, library, work, PATH="") for target in targets), flush=True)
    for name, spoil in SPOILERS.items():
        for index, target in enumerate(targets):
            write_pair(work / name, f"{index:02d}", spoil(*read_pair(target), random))
        print(f"{name:12}", mean(ours(target, library, work) for target in pairs(work / name)), flush=True)
    if arguments.peer_every:
        runs = (peer(target, library, work, arguments.peer_python) for target in pairs(work / "thick"))
        print(f"{'thick, peer':12}", mean(runs))


def cores(data, work, arguments):
    """Two separate runs at once show the most that this machine's second core can give."""
    for name, repeats in (("hippocampus", 3), ("mouse", 3), ("brain", 1)):
        target, library, runs, hashes = (
            pairs(data / name / "targets")[0],
            data / name / "atlases",
            {1: [], 2: []},
            set(),
        )
        for jobs in (1, 2) * repeats:
            runs[jobs].append(ours(target, library, work, jobs))
            hashes.add(sitk.Hash(sitk.ReadImage(str(work / "ours.nrrd"))))
        with ThreadPoolExecutor(2) as pool:
            apart = mean(pool.map(partial(ours, target, library), [work / "first", work / "second"]))
        one, two = mean(runs[1]), mean(runs[2])
        print(f"{name}, one job:  {one}\n{name}, two jobs: {two}")
        print(f"  {one.wall_seconds / two.wall_seconds:.2f} times as fast; same voxels: {len(hashes) == 1}")
        print(f"  two separate runs: {2 * one.wall_seconds / apart.wall_seconds:.2f} times as fast", flush=True)


def mean(runs):
    return Run(*np.mean([list(vars(run).values()) for run in runs], axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=["hippocampus", "mouse", "fetal", "wide", "brain", "robustness", "cores"])
    parser.add_argument("--every", type=int, default=1, help="use every Nth target")
    parser.add_argument("--peer-every", type=int, default=1, help="run the peer on every Nth of those; 0: never")
    parser.add_argument("--atlases", type=int, help="use only the last N atlases")
    parser.add_argument("--trained", type=Path, help="a trained copy of the library, to run with as well")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--peer-python", default=sys.executable, help="the Python that has the peers")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        benchmark = {"robustness": robustness, "cores": cores}.get(arguments.case, compare)
        benchmark(Path(os.environ["ATLASFUSION_DATA"]), Path(work), arguments)


if __name__ == "__main__":
    main()
