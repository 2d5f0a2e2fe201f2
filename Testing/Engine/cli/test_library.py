"""`check`. The workflows' tests cover `train` and `validate`."""

import json
import shutil
from pathlib import Path

import atlasfusion
from atlasfusion.cli.main import main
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
    assert [(one["name"], one["image"], one["labels"]) for one in report["atlases"]] == [("a", image, labels)]
    assert report["trained"] is None
    assert [one["label"] for one in report["structures"]] == [1, 2]
    found = [(one["atlas"], one["fatal"]) for one in report["problems"]]
    assert found[:3] == [("alone", True), ("swapped", True), ("empty", False)]
    assert all(one["atlas"] in one["file"] and one["cause"] and one["remedy"] for one in report["problems"])

    assert run("check", tmp_path, "--exclude", "alone", "--exclude", "swapped").returncode == 0
    assert [one.atlas for one in atlasfusion.check(tmp_path, exclude=["alone", "swapped"])] == ["empty"]

    shutil.rmtree(tmp_path / "images")
    done = run("check", tmp_path)
    assert done.returncode == 2 and f"error: {tmp_path}: holds no atlas" in done.stdout


def test_names_that_may_be_one_structure_are_proposed(tmp_path, capsys):
    for seed, name in enumerate(("Parotid_L", "Parotid_L", "Parotis_L")):
        save(scan(seed), tmp_path / f"s{seed}/ct.nrrd")
        save(blocks(1, 0), tmp_path / f"s{seed}/segmentations/{name}.nrrd")
        save(blocks(0, 1), tmp_path / f"s{seed}/segmentations/Mandible.nrrd")
    assert main(["check", str(tmp_path)]) == 0
    assert 'whether "Parotis_L" (in s2) is "Parotid_L"' in capsys.readouterr().out
    main(["check", str(tmp_path), "--json"])
    (proposal,) = json.loads(capsys.readouterr().out)["proposals"]
    assert proposal == {"name": "Parotis_L", "atlases": ["s2"], "candidates": ["Parotid_L"]}


def test_a_trained_library_says_so(capsys):
    assert main(["check", str(Path(__file__).parents[2] / "Fixtures/trained-library-1"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["trained"]["method"]


def test_the_time_of_training_is_estimated_for_a_number_of_jobs(capsys):
    library, printed = Path(__file__).parents[2] / "Fixtures/trained-library-1", []
    for jobs in ("1", "4"):
        assert main(["train", str(library), "--estimate", "--jobs", jobs, "--json"]) == 0
        printed.append(json.loads(capsys.readouterr().out)["minutes"]["thorough"])
    assert printed[0] > printed[1]
