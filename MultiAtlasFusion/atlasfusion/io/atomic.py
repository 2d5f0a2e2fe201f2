"""Writing so that a file is either whole or untouched."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from atlasfusion.errors import InputError
from atlasfusion.io.formats import extension
from atlasfusion.leftovers import partial_name

_SMALLEST_OUTPUT_BYTES = 2**16
WRITE_REMEDY = "Free some space, or choose another folder"


@contextmanager
def atomic_path(path: str | os.PathLike) -> Iterator[Path]:
    """A hidden sibling with the same extension in lower case, which replaces `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(partial_name() + (extension(path) or path.suffix.lower()))
    try:
        yield temporary
        temporary.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            error.filename = str(path)  # The name that the user knows.
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: str | os.PathLike, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode("utf-8", "backslashreplace"))


def check_output(path: str | os.PathLike, inputs: Iterable[object] = (), *, folder: bool = False) -> None:
    """Refuse, before long work, a file (or with `folder` a folder) that cannot or must not be written.

    Creates nothing. Entries of `inputs` that are not paths are passed over.
    """
    path = Path(path)
    try:
        if path.exists():
            _check_replaceable(path, inputs, folder)
        home = next(place for place in (path.absolute(), *path.absolute().parents) if place.exists())
        if home == path.absolute() and not folder:
            home = home.parent
        if not home.is_dir():
            raise InputError(path, f"cannot be written, because {home} is a file", "Choose another folder")
        # Only a real attempt tells the truth on network shares and on Windows.
        probe = home / partial_name()
        probe.touch()
        probe.unlink()
        if shutil.disk_usage(home).free < _SMALLEST_OUTPUT_BYTES:
            raise InputError(path, "cannot be written, because the disk is full", WRITE_REMEDY)
    except OSError as error:
        raise InputError(path, f"cannot be written ({error.strerror})", "Choose another place") from error


def _check_replaceable(path: Path, inputs: Iterable[object], folder: bool) -> None:
    for source in inputs:
        if isinstance(source, str | os.PathLike) and Path(source).exists() and path.samefile(source):
            raise InputError(path, "is one of the inputs, and would be overwritten", "Choose another output")
    if path.is_dir() != folder:
        found, needed = ("file", "folder") if folder else ("folder", "file")
        raise InputError(path, f"is a {found}, where a {needed} is needed", "Choose another output")
    if not folder and not os.access(path, os.W_OK):
        raise InputError(path, "is read-only", "Choose another output, or allow writing to it")
