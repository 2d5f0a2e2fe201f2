"""The local pool, and the sweeping of leftovers."""

import os
import threading
import time
from concurrent.futures import CancelledError

import pytest

from atlasfusion.errors import InputError
from atlasfusion.runtime.cluster import open_pool
from atlasfusion.runtime.temporary import partial_name, sweep_partials
from atlasfusion.runtime.threads import available_cores, stop_if_abandoned
from Engine.faults.rig import dead_process_leaves


@pytest.mark.parametrize(("jobs", "threads"), [(None, available_cores()), (1, 1), (" 3", 3)])
def test_results_come_in_the_order_of_their_items(jobs, threads):
    with open_pool(jobs) as pool:
        assert pool.jobs == threads
        assert list(pool.map(lambda item: time.sleep(item / 100) or item, [3, 0, 2, 1])) == [3, 0, 2, 1]


@pytest.mark.parametrize("jobs", [0, -1, "1.5", "many", 10**6, True])
def test_other_numbers_of_jobs_are_refused(jobs):
    with pytest.raises(InputError, match="whole number"), open_pool(jobs):
        pass


def test_an_error_stops_the_other_tasks():
    started, stopped = threading.Event(), threading.Event()

    def task(item):
        if item == "fails":
            started.wait()
            raise ValueError
        started.set()
        try:
            for _ in range(3000):
                stop_if_abandoned()
                time.sleep(0.01)
        except CancelledError:
            stopped.set()

    with open_pool(2) as pool, pytest.raises(ValueError):
        list(pool.map(task, ["fails", "runs on"]))
    assert stopped.is_set()


def test_only_the_leftovers_of_dead_processes_are_swept(tmp_path):
    dead_process_leaves(
        tmp_path, "from atlasfusion.runtime.temporary import partial_name\n(folder / partial_name()).touch()"
    )
    elsewhere = ".partial-00000000-999999999-0123456789a"
    kept = [f"{partial_name()}.nrrd", f"{elsewhere}0.nii.gz", ".partial-notes.txt", "atlasfusion-demo"]
    for name in (*kept, f"{elsewhere}1.nii.gz"):
        (tmp_path / name).touch()
    for name in (*kept[2:], f"{elsewhere}1.nii.gz"):
        os.utime(tmp_path / name, (0, 0))
    sweep_partials(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(kept)
