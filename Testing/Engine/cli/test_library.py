import json
import shutil

import atlasfusion
from Engine.io.samples import blocks, save, scan, write_atlas


def test_a_sound_library_is_ready(run, cohort):
    done = run("check", cohort / "atlases")
    assert done.returncode == 0
    assert "    5  Nucleus          5\n\n5 usable atlases, 0 errors, 0 warnings. The library is ready." in done.stdout


def test_every_problem_is_reported_with_its_file_and_remedy(run, tmp_path):
    write_atlas(tmp_path)
    write_atlas(tmp_path, "labels/swapped.nrrd", "images/swapped.nrrd", 1)
    write_atlas(tmp_path, "images/empty.nrrd", "labels/empty.nrrd", 2, blocks(0, 0))
    save(scan(), tmp_path / "images/alone.nrrd")
    done = run("check", tmp_path, "--json")
    report = json.loads(done.stdout)
    assert done.returncode == 2
    image, labels = (str(tmp_path / part / "a.nrrd") for part in ("images", "labels"))
    assert report["atlases"] == [{"name": "a", "image": image, "labels": labels}]
    assert [one["label"] for one in report["structures"]] == [1, 2]
    found = [(one["atlas"], one["fatal"]) for one in report["problems"]]
    assert found == [("alone", True), ("swapped", True), ("empty", False)]
    assert all(one["atlas"] in one["file"] and one["cause"] and one["remedy"] for one in report["problems"])

    assert run("check", tmp_path, "--exclude", "alone", "--exclude", "swapped").returncode == 0
    assert [one.atlas for one in atlasfusion.check(tmp_path, exclude=["alone", "swapped"])] == ["empty"]

    shutil.rmtree(tmp_path / "images")
    done = run("check", tmp_path)
    assert done.returncode == 2 and f"error: {tmp_path}: holds no atlas" in done.stdout
