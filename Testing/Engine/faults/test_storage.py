"""Full disks, shared and damaged caches, and outputs that must not be written."""

import shutil

import pytest

from atlasfusion.cli.main import main
from Engine.faults.rig import contents, needs_posix, voxels

pytestmark = [needs_posix, pytest.mark.elastix]


def refusal_with_room_for(size, rig, words):
    """The message of a run in which no file can grow past `size` bytes."""
    import resource

    rig.variables["PYTHONDONTWRITEBYTECODE"] = "1"  # Python would leave truncated modules, and fail on them later.
    return rig.run(words, exit_code=2, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)))


def test_no_room_for_elastix_names_the_cache(rig):
    message = refusal_with_room_for(4000, rig, rig.segment())
    assert message.startswith(f"{rig.cache}: the cache cannot be written") and "--cache" in message
    assert not rig.output.exists()
    rig.assert_tidy()


@pytest.mark.parametrize("name", ["result.seg.nrrd", "result.nii"])
def test_no_room_for_the_result_keeps_the_earlier_one(rig, name):
    rig.out.mkdir()
    (rig.out / name).write_bytes(b"earlier")
    words = rig.segment("--registration", "none", "--method", "majority", output=rig.out / name)
    message = refusal_with_room_for(1500, rig, words)
    assert name in message and "Free some space" in message
    assert list(contents(rig.out).values()) == [b"earlier"]
    rig.assert_tidy()


def test_a_disk_that_is_full_already_is_refused_before_the_work_and_can_be_cleared(
    rig, undisturbed, monkeypatch, capsys
):
    shutil.copytree(undisturbed.cache, rig.cache)
    full = shutil.disk_usage(rig.folder)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: full)
    assert main([*map(str, rig.segment("--cache", rig.cache))]) == 2
    log = capsys.readouterr().err
    assert "the disk is full" in log and "Placing" not in log
    assert main(["cache", "--clear", "--cache", str(rig.cache)]) == 0
    assert contents(rig.cache) == {}


def test_two_runs_share_a_cache_and_a_folder(rig, expected):
    outputs = [rig.out / "a.nrrd", rig.out / "b.nrrd"]
    processes = [rig.start(rig.segment("--jobs", 2, output=output)) for output in outputs]
    for process, output in zip(processes, outputs, strict=True):
        assert '"warning"' not in process.communicate()[1]
        assert process.returncode == 0 and voxels(output) == expected
    rig.assert_tidy()


def test_a_run_leaves_alone_what_a_living_one_is_using(rig):
    process = rig.start_stuck(rig.segment("--jobs", 1))
    try:
        assert main(["cache", "--clear", "--cache", str(rig.cache)]) == 0
        assert list(rig.cache.rglob("f.mha"))
    finally:
        process.terminate()
        process.communicate()


def test_damaged_entries_are_computed_again(rig, undisturbed, expected):
    shutil.copytree(undisturbed.cache, rig.cache)
    entries = sorted((rig.cache / "registrations").iterdir())
    whole = [entry.read_bytes() for entry in entries]
    flipped = bytearray(whole[3])
    flipped[flipped.index(b"NUMPY") + 130] ^= 1  # In the first array's numbers.
    for entry, damaged in zip(entries, [b"", whole[1][:200], whole[0], flipped, bytes(len(whole[4]))], strict=False):
        entry.write_bytes(damaged)
    assert rig.run(rig.segment())["warnings"] == []
    assert voxels(rig.output) == expected
    assert [entry.read_bytes() for entry in entries] == whole


def test_a_read_only_library_is_only_read(rig):
    paths = [rig.library, *rig.library.rglob("*")]
    for path in paths:
        path.chmod(0o555)
    changed = [path.stat().st_mtime_ns for path in paths]  # Tells of any write, also by an administrator.
    try:
        assert main([*map(str, rig.segment("--registration", "none", "--method", "majority"))]) == 0
        assert [path.stat().st_mtime_ns for path in paths] == changed
    finally:
        for path in paths:
            path.chmod(0o755)


@pytest.mark.parametrize("which", ["target", "atlas", "reference", "link", "map"])
def test_an_output_that_is_an_input_is_refused_before_the_work(rig, capsys, which):
    reference, link = rig.targets.parent / "labels" / rig.target.name, rig.folder / "link.nrrd"
    link.symlink_to(rig.target)
    atlas = rig.library / "labels" / ".." / "labels" / "synthetic_01.nrrd"
    output = {"target": rig.target, "atlas": atlas, "reference": reference, "link": link}.get(which)
    more = ["--uncertainty", rig.target] if which == "map" else []
    assert main([*map(str, rig.segment("--reference", reference, *more, output=output))]) == 2
    log = capsys.readouterr().err
    assert "is one of the inputs" in log and "Placing" not in log
    rig.assert_tidy()
