"""A tiny second process that ends elastix and deletes copies of scans when this process is killed outright.

It reads what to look after from a pipe, and acts when the pipe closes. It imports only the standard library.
"""

import atexit
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# Keywords for Popen. Apart from the terminal's group, a child gets no Ctrl-C, and can be ended with its own children.
DETACHED: dict[str, Any]
if sys.platform == "win32":
    DETACHED = {"creationflags": subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP}
else:
    DETACHED = {"start_new_session": True}

_lock = threading.Lock()
_watchdog: "subprocess.Popen[bytes] | None" = None


@contextmanager
def watched(charge: int | str) -> Iterator[None]:
    """`charge` is the id of a process that was started `DETACHED`, or the absolute path of a folder."""
    _tell(charge, True)
    try:
        yield
    finally:
        _tell(charge, False)


def end_process(pid: int) -> None:
    """End a process that was started `DETACHED`, and those that it started where the system keeps them together."""
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(pid, signal.SIGTERM)
        else:
            os.killpg(pid, signal.SIGKILL)


def _tell(charge: int | str, in_use: bool) -> None:
    global _watchdog
    with _lock, suppress(OSError):  # Without a watchdog, the next run clears up.
        if _watchdog is None or _watchdog.poll() is not None:
            command = [sys.executable, "-S", "-P", __file__]
            quiet = subprocess.DEVNULL
            _watchdog = subprocess.Popen(
                command, bufsize=0, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, **DETACHED
            )
            atexit.register(_dismiss, _watchdog)
        assert _watchdog.stdin
        _watchdog.stdin.write(json.dumps([charge, in_use]).encode() + b"\n")


def _dismiss(watchdog: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError, subprocess.TimeoutExpired):
        watchdog.communicate(timeout=1)


def _keep_watch() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A batch system sends it to every process of a job.
    charges: set[int | str] = set()
    for line in sys.stdin:
        charge, in_use = json.loads(line)
        (charges.add if in_use else charges.discard)(charge)
    for pid in (charge for charge in charges if isinstance(charge, int)):
        end_process(pid)
    for folder in (charge for charge in charges if isinstance(charge, str)):
        shutil.rmtree(folder, ignore_errors=True)
        if os.access(folder, os.F_OK):  # A dying elastix still held a file, or made another.
            time.sleep(0.5)
            shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _keep_watch()
