"""Temporary files and folders carry their process in their name, so that later runs can clear up after it."""

import hashlib
import os
import platform
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from atlasfusion.runtime.watchdog import watched

_OURS = re.compile(r"(?:\.partial|atlasfusion)-(?P<machine>[0-9a-f]{8})-(?P<pid>\d{1,9})-[0-9a-f]{12}(?:\.[\w.]+)?")
_DAY_SECONDS = 24 * 3600
_DAYS_ELSEWHERE = 1  # A process on another machine cannot be asked whether it lives.
_DAYS_HERE = 30  # After a restart, another process may have the id of ours.


def partial_name() -> str:
    """A new name for a file that is still being written. An extension may follow."""
    return f".partial-{_signature()}"


def private_name() -> str:
    """A new name for a folder that only this process uses. An extension may follow."""
    return f"atlasfusion-{_signature()}"


@contextmanager
def private_folder(parent: Path | None = None) -> Iterator[Path]:
    """A folder in `parent`, or in the system's temporary folder, that goes even if this process is killed."""
    folder = Path(parent or tempfile.gettempdir()).absolute() / private_name()
    with watched(str(folder)):
        try:
            folder.mkdir(0o700, parents=True)
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def sweep_partials(folder: Path) -> None:
    """Delete the partial files and private folders that dead processes left directly in `folder`."""
    with suppress(OSError):
        for path in folder.iterdir():
            if named := _OURS.fullmatch(path.name):
                with suppress(OSError):
                    if _is_abandoned(path, named["machine"], int(named["pid"])):
                        _delete(path)


def sweep_beside(outputs: Iterable[Path]) -> None:
    """Sweep the folder of each output that is a file, and each that is a folder together with the folders in it."""
    folders = set()
    for path in outputs:
        folders |= {path, *path.glob("*/")} if path.is_dir() else {path.parent}
    for folder in folders:
        sweep_partials(folder)


def _is_abandoned(path: Path, machine: str, pid: int) -> bool:
    days = (time.time() - path.stat().st_mtime) / _DAY_SECONDS
    if machine != _machine():
        return days > _DAYS_ELSEWHERE
    return days > _DAYS_HERE or not _is_running(pid)


def _delete(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()


def _signature() -> str:
    return f"{_machine()}-{os.getpid()}-{os.urandom(6).hex()}"


@cache
def _machine() -> str:
    """Where this process's id holds: containers on one host each count their own."""
    name = platform.node()
    with suppress(OSError):
        name += str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:8]


def _is_running(pid: int) -> bool:
    try:
        if sys.platform == "win32":  # There, os.kill would end it.
            import _winapi

            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, pid)
            try:
                return _winapi.WaitForSingleObject(handle, 0) == _winapi.WAIT_TIMEOUT
            finally:
                _winapi.CloseHandle(handle)
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
