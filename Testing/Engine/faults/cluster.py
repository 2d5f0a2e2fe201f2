"""A real `dask scheduler` and `dask worker` processes, on loopback only."""

import json
import os
import subprocess
import sys

from Engine.faults.rig import wait_until

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    """Its processes have another working folder than the client, as on real machines."""

    def __init__(self, folder, variables):
        self.folder, self.variables, self.processes = folder, variables, []
        folder.mkdir()

    def __enter__(self):
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()

    @property
    def address(self):
        def announced():
            try:
                return json.loads((self.folder / "scheduler.json").read_text())["address"]
            except (OSError, ValueError):
                return None

        return wait_until(announced)

    def add_workers(self, count):
        """Without a nanny, so that one that is killed stays dead. Returns once they have joined."""
        first = len(self.processes)
        options = self.address, "--nthreads", "1", "--no-nanny"
        workers = [self._start("worker", *options) for _ in range(count)]
        logs = [self.folder / f"{first + number}.log" for number in range(count)]
        wait_until(lambda: all("Registered to" in log.read_text() for log in logs))
        return workers

    def _start(self, *words):
        command = [sys.executable, "-m", "dask", *words, *_LOOPBACK]
        quiet = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "false", "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s"}
        with (self.folder / f"{len(self.processes)}.log").open("w") as log:
            environment = os.environ | self.variables | quiet | {"DASK_TEMPORARY_DIRECTORY": str(self.folder)}
            self.processes.append(subprocess.Popen(command, cwd=self.folder, env=environment, stdout=log, stderr=log))
        return self.processes[-1]
