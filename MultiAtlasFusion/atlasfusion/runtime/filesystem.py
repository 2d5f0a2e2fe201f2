"""Where file systems differ, and where the program keeps things of its own (`ATLASFUSION_HOME` moves those)."""

import os
import re
import shutil
import sys
from pathlib import Path

_LEAST_FREE_BYTES = 2**16
_NOT_ON_WINDOWS = re.compile(r'[<>:"|?*\x00-\x1f]|^(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\.|$)', re.IGNORECASE)
_LONG_ON_WINDOWS = 248  # For a folder; a file may have 12 characters more. Few computers have this limit lifted.
SHORTER_PATH = "Choose a shorter path, since Windows may not take one this long"


def is_same_file(first: Path, second: Path) -> bool:
    """Whether two existing paths lead to one file. On network and cloud drives, Windows numbers every file 0."""
    statuses = first.stat(), second.stat()
    if all(status.st_ino for status in statuses):
        return os.path.samestat(*statuses)
    return first.resolve() == second.resolve()


def is_full(folder: Path) -> bool:
    """Whether the disk has no room left. Some network file systems do not count, and report a size of 0."""
    usage = shutil.disk_usage(folder)
    return usage.total > 0 and usage.free < _LEAST_FREE_BYTES


def is_forbidden_on_windows(name: str) -> bool:
    """Whether a file or folder name has a reserved character, or is a device such as con.nrrd."""
    return bool(_NOT_ON_WINDOWS.search(name))


def may_be_too_long(path: str | os.PathLike) -> bool:
    """Whether the path may pass Windows' limit on length. Windows reports such a path as missing."""
    return sys.platform == "win32" and len(str(Path(path).absolute())) >= _LONG_ON_WINDOWS


def user_cache_folder() -> Path:
    """The user's folder for what can be computed again."""
    return _user_folder("cache", "Library/Caches", "XDG_CACHE_HOME", ".cache")


def user_models_folder() -> Path:
    """The user's folder for what was trained on a library that is read-only."""
    return _user_folder("models", "Library/Application Support", "XDG_DATA_HOME", ".local/share")


def _user_folder(name: str, on_macos: str, variable: str, on_linux: str) -> Path:
    if home := os.environ.get("ATLASFUSION_HOME"):
        return Path(home) / name
    if sys.platform == "win32":
        base = Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local")
    elif sys.platform == "darwin":
        base = Path.home() / on_macos
    else:
        base = Path(os.environ.get(variable) or Path.home() / on_linux)
    return base / "atlasfusion" / name
