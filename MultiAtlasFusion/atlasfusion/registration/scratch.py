"""Folders for the copies of scans that elastix reads."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from atlasfusion.errors import InputError
from atlasfusion.filesystem import is_full
from atlasfusion.leftovers import private_folder


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A private folder in the cache's `parent`. A disk that fills up is named, and is not blamed on an atlas."""
    try:
        with private_folder(parent) as folder:
            try:
                yield folder
            except Exception:
                _check_space(folder)
                raise
            _check_space(folder)  # elastix can cut a file short without a word.
    except OSError as error:
        remedy = "Free some space, or give another folder with --cache"
        raise InputError(parent.parent, f"the cache cannot be written ({error.strerror})", remedy) from error


def _check_space(folder: Path) -> None:
    if is_full(folder):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
