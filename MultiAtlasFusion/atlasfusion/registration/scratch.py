"""Folders for the copies of scans that elastix reads. Those of a killed run are swept away by the next."""

import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

_LOCK = "in-use"
_UNCLAIMED_SECONDS = 60


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A private folder, locked while in use. The system lifts the lock when its process dies."""
    parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=parent))
    try:
        with (folder / _LOCK).open("wb", buffering=0) as lock:
            while not _try_lock(lock):
                time.sleep(0.01)
            lock.write(b"claimed")
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def sweep(parent: Path) -> None:
    for folder in parent.glob("*/"):
        try:
            if (folder / _LOCK).is_file() and (folder / _LOCK).stat().st_size:
                with (folder / _LOCK).open("r+b") as lock:
                    abandoned = _try_lock(lock, if_unsupported=False)
            else:
                abandoned = time.time() - folder.stat().st_mtime > _UNCLAIMED_SECONDS
        except OSError:
            continue
        if abandoned:
            shutil.rmtree(folder, ignore_errors=True)


def _try_lock(file: IO[bytes], if_unsupported: bool = True) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:  # Some network file systems have no locks.
        return if_unsupported
    return True
