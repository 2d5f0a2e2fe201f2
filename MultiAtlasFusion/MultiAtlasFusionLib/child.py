"""Running Slicer's Python in a child process, read without blocking."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from atlasfusion.progress import Event
from MultiAtlasFusionLib.job import Cancelled, Steps

_RUN_MODULE = (
    "import json, os, runpy, sys; sys.argv = json.loads(os.environ.pop('MULTIATLASFUSION_COMMAND')); "
    "runpy.run_module(sys.argv[0], run_name='__main__', alter_sys=True)"
)


def runModule(
    command: Sequence[object],
    scratch: Path,
    toEvent: Callable[[str], Event | None],
    *,
    variables: Mapping[str, str] | None = None,
    **options: Any,
) -> Steps:
    """As `python -m`, with the module's name and its arguments as `command`.

    They go through the environment, since Slicer 5.10's launcher overruns a buffer on arguments that are not ASCII.
    """
    variables = {**(variables or {}), "MULTIATLASFUSION_COMMAND": json.dumps(list(map(str, command)))}
    return runPython(_RUN_MODULE, scratch, toEvent, variables=variables, **options)


def runPython(
    code: str,
    scratch: Path,
    toEvent: Callable[[str], Event | None],
    *,
    directory: Path,
    variables: Mapping[str, str] | None = None,
    graceSeconds: float = 0,
    logsOutput: bool = False,
) -> Steps:
    """Yield an event for each line of standard error; return the exit code and the standard output.

    With `logsOutput`, the standard output becomes events too.
    On cancelling, the child's standard input closes, and it has `graceSeconds` to end by itself.
    The output goes through files in `scratch`, because Windows cannot poll a pipe.
    """
    outputPath, logPath = scratch / "output.txt", scratch / "log.txt"
    with outputPath.open("wb") as output, logPath.open("wb") as errors:
        process = subprocess.Popen(
            [sys.executable, "-c", code],
            stdin=subprocess.PIPE,
            stdout=errors if logsOutput else output,
            stderr=errors,
            cwd=directory,
            env={**os.environ, "PYTHONIOENCODING": "utf-8", **(variables or {})},
            start_new_session=True,
            creationflags=_NO_WINDOW,
        )
    assert process.stdin
    try:
        with process.stdin, logPath.open("rb") as log:
            unfinishedLine, ended = b"", False
            while not ended:
                yield None
                ended = process.poll() is not None
                *lines, unfinishedLine = (unfinishedLine + log.read() + b"\n" * ended).split(b"\n")
                for line in filter(bytes.strip, lines):
                    yield toEvent(line.decode(errors="replace").rstrip())
    except Cancelled:
        deadline = time.monotonic() + graceSeconds
        while process.poll() is None and time.monotonic() < deadline:
            yield None
        raise
    finally:
        _killTree(process)
    return process.returncode, outputPath.read_text(encoding="utf-8", errors="replace")


# `sys.executable` is a launcher: killing it alone would leave the real Python, and elastix, running.
if sys.platform == "win32":
    _NO_WINDOW = subprocess.CREATE_NO_WINDOW

    def _killTree(process: subprocess.Popen) -> None:
        if process.poll() is None:
            with contextlib.suppress(OSError):
                command = ["taskkill", "/T", "/F", "/PID", str(process.pid)]
                subprocess.run(command, capture_output=True, check=False, creationflags=_NO_WINDOW)
            process.kill()
        process.wait()

else:
    _NO_WINDOW = 0

    def _killTree(process: subprocess.Popen) -> None:
        # macOS answers with PermissionError for a group of which only zombies are left.
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
