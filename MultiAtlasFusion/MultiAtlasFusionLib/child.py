"""Running Slicer's Python in a child process, read without blocking."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from atlasfusion.progress import Event
from MultiAtlasFusionLib.job import Cancelled, Steps


def runPython(
    arguments: Sequence[str],
    scratch: Path,
    toEvent: Callable[[str], Event],
    *,
    directory: Path,
    variables: Mapping[str, str] | None = None,
    graceSeconds: float = 0,
) -> Steps:
    """Yield an event for each line of standard error; return the exit code and the standard output.

    On cancelling, the child's standard input closes, and it has `graceSeconds` to end by itself.
    The output goes through files in `scratch`, because Windows cannot poll a pipe.
    """
    outputPath, logPath = scratch / "output.txt", scratch / "log.txt"
    with outputPath.open("wb") as output, logPath.open("wb") as errors:
        process = subprocess.Popen(
            [sys.executable, *arguments],
            stdin=subprocess.PIPE,
            stdout=output,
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
