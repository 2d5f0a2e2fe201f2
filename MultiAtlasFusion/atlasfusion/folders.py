"""Where the program keeps things of its own. `ATLASFUSION_HOME` moves all of them."""

import os
import sys
from pathlib import Path


def user_cache_folder() -> Path:
    """For what can be computed again."""
    return _user_folder("cache", "Library/Caches", "XDG_CACHE_HOME", ".cache")


def user_models_folder() -> Path:
    """For what was trained on a library that is read-only."""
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
