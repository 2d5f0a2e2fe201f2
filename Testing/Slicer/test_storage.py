"""A full disk and a read-only library, through the panel: an error in words, and nothing half-written."""

import errno
import resource
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import atlasfusion
from Slicer import scenes

TEMPORARY_IS_FULL = "Slicer's temporary directory is full or read-only. Free some space, or choose another under Edit"


@pytest.fixture
def quick(ready):
    ready.choose("registrationSelector", "none")
    return ready


@contextmanager
def no_file_beyond(size):
    """For this process and its children. Python would not notice that its own bytecode was cut short."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONDONTWRITEBYTECODE", "1")
        patch.setattr(sys, "dont_write_bytecode", True)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def refuse(patch, owner, name, number, below):
    """Permissions do not bind an administrator, as whom the tests may run."""
    original = getattr(owner, name)

    def refusing(*arguments, **options):
        for path in arguments:
            if isinstance(path, Path) and path.is_relative_to(below):
                raise OSError(number, "Refused by the disk", str(path))
        return original(*arguments, **options)

    patch.setattr(owner, name, refusing)


def listing(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_no_room_for_the_scan(quick, app):
    before = scenes.node_ids()
    with no_file_beyond(4000):
        quick.click("applyButton")
        quick.settle()
    assert quick.text("errorNoticeText").startswith(f"{app.temporaryPath}: {TEMPORARY_IS_FULL}")
    assert scenes.node_ids() == before and quick.applyButton.isEnabled()


def test_no_room_even_for_the_engines_message(logic, tiny, monkeypatch):
    monkeypatch.setattr("MultiAtlasFusionLib.failures.is_full", lambda _folder: True)
    with no_file_beyond(0), pytest.raises(atlasfusion.InputError, match=TEMPORARY_IS_FULL):
        logic.check(tiny / "atlases")


def test_a_read_only_temporary_directory(logic, app, tiny, monkeypatch):
    refuse(monkeypatch, Path, "mkdir", errno.EROFS, app.temporaryPath)
    with pytest.raises(atlasfusion.InputError, match=TEMPORARY_IS_FULL):
        logic.check(tiny / "atlases")


def test_no_room_for_the_sample(panel, monkeypatch):
    monkeypatch.setattr("atlasfusion.io.atomic.is_full", lambda _folder: True)
    panel.click("sampleButton")
    assert "the disk is full" in panel.text("errorNoticeText") and panel.targetSelector.currentNode() is None


def test_a_library_that_takes_no_atlas_still_segments_and_stays_as_it_was(quick, tiny, tmp_path):
    library = shutil.copytree(tiny / "atlases", tmp_path / "library")
    before = listing(library)
    quick.type("libraryPath", library)
    quick.run()

    with pytest.MonkeyPatch.context() as patch:
        refuse(patch, Path, "touch", errno.EROFS, library)
        quick.click("addToLibraryButton", library)
        quick.settle()
    assert quick.text("errorNoticeText").startswith(f"{library}: cannot be written (Refused by the disk). Choose")

    with pytest.MonkeyPatch.context() as patch:
        refuse(patch, shutil, "copyfile", errno.ENOSPC, library / "labels")  # After the scan has landed.
        quick.click("addToLibraryButton", library)
        quick.settle()
    labels = library / "labels" / "synthetic_20.seg.nrrd"
    assert quick.text("errorNoticeText").startswith(f"{labels}: Refused by the disk. Free some space")
    assert listing(library) == before
