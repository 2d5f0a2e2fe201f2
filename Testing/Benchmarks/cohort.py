"""Memory over a cohort, and what one target costs. Needs Linux.

python Testing/Benchmarks/cohort.py flat     peak memory of 40 and of 400 tiny synthetic targets
python Testing/Benchmarks/cohort.py tasks    CPU time by stage, disk and memory on the scans in ATLASFUSION_DATA
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from atlasfusion.runtime.threads import keep_libraries_to_one_thread

_SIZE = (24, 26, 20)
_TIMED_TARGETS = {"hippocampus": 3, "mouse": 1}


def flat(folder):
    from atlasfusion.synthetic import write_library

    library, peaks = write_library(folder / "atlases", (1, 2, 3), _SIZE), {}
    for count in (40, 400):
        targets = write_library(folder / f"targets{count}", range(10, 10 + count), _SIZE) / "images"
        command = [sys.executable, "-m", "atlasfusion", "segment", targets, "--atlases", library, "--jobs", "2"]
        command += ["-o", folder / f"out{count}", "--cache", folder / f"cache{count}"]
        command += ["--registration", "none", "--method", "majority"]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0 and len(list((folder / f"out{count}").glob("*.seg.nrrd"))) == count
        peaks[count] = usage.ru_maxrss * 1024 / 1e6
        print(f"{count} targets: peak {peaks[count]:.1f} MB")
    print(f"ratio {peaks[400] / peaks[40]:.3f}")


def time_tasks(name, folder):
    """The defaults on one thread. A first small run pays for imports and compiling, as a worker does only once."""
    from atlasfusion import segment
    from atlasfusion.io.images import read_grid
    from atlasfusion.library.library import open_library
    from atlasfusion.synthetic import make_subject
    from atlasfusion.workflows.memory import estimate_memory

    def listen(event):
        nonlocal stage, since
        now = sum(os.times()[:4])
        seconds[stage] += now - since
        stage, since = event.get("stage", stage), now

    data = Path(os.environ["ATLASFUSION_DATA"]) / name
    library = open_library(data / "atlases")
    targets = sorted((data / "targets" / "images").iterdir())[: _TIMED_TARGETS[name]]
    segment(make_subject(0, _SIZE)[0], [make_subject(seed, _SIZE) for seed in (1, 2, 3)], cache=folder / "warm", jobs=1)
    seconds, stage, since = Counter(), "Reading and writing", sum(os.times()[:4])
    for target in targets:
        result = segment(target, library, cache=folder / "cache", jobs=1, progress=listen)
        listen({"stage": "Reading and writing"})
        result.save(folder / f"{target.name}.seg.nrrd")
    listen({})

    print(f"{name}, {len(library.atlases)} atlases; for one target, as the mean of {len(targets)}:")
    for stage, total in (*seconds.items(), ("In all", seconds.total())):
        print(f"  {stage}: {total / len(targets):.1f} s of CPU")
    for what, files in (("Cache", (folder / "cache").rglob("*.npz")), ("Result", folder.glob("*.seg.nrrd"))):
        print(f"  {what}: {sum(file.stat().st_size for file in files) / len(targets) / 1e6:.3f} MB")
    estimated = max(estimate_memory(library, read_grid(target), None, False).total(1) for target in targets)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"  Peak memory without elastix: {peak / 1e6:.0f} MB; estimated with it: {estimated / 1e6:.0f} MB")


def tasks(folder):
    for name in _TIMED_TARGETS:
        process = multiprocessing.get_context("spawn").Process(target=time_tasks, args=(name, folder / name))
        process.start()
        process.join()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", choices=("flat", "tasks"))
    keep_libraries_to_one_thread()
    with tempfile.TemporaryDirectory() as temporary:
        {"flat": flat, "tasks": tasks}[parser.parse_args().benchmark](Path(temporary))
