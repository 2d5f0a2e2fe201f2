"""`fuse`, `average`, `evaluate` and `convert`."""

import json
import shutil

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.cli.console import structure_table
from atlasfusion.cli.main import main
from Engine.io.samples import blocks, save, segmentation


def read(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(str(path)))


def call(*words):
    return main([str(word) for word in words])


def test_fuse_writes_what_python_returns(cohort, tmp_path, capsys):
    inputs = {"images": cohort / "atlases/images", "target": cohort / "targets/images/synthetic_20.nrrd"}
    words = ["--labels", cohort / "atlases/labels", *(word for key in inputs for word in (f"--{key}", inputs[key]))]
    words += ["--method", "local-msd", "--set", "radius=2,2,1", "--set", "gain=-3", "-o", tmp_path / "ö.nii.gz"]
    maps = ["--uncertainty", tmp_path / "u.nrrd", "--posteriors", tmp_path / "p", "--posterior-of", 5]
    assert call("fuse", *words, *maps, "--json") == 0

    settings = {"method": "local-msd", "radius": (2, 2, 1), "gain": -3}
    expected = atlasfusion.fuse(cohort / "atlases/labels", **inputs, **settings, posteriors=True)
    printed = json.loads(capsys.readouterr().out)
    assert printed["record"] == expected.record
    assert [row["label"] for row in printed["structures"]] == [1, 2, 5]
    assert atlasfusion.evaluate(tmp_path / "ö.nii.gz", expected).recognition_rate == 1
    assert [path.name for path in (tmp_path / "p").iterdir()] == ["posterior_5.nrrd"]
    np.testing.assert_array_equal(read(tmp_path / "p/posterior_5.nrrd"), sitk.GetArrayFromImage(expected.posterior(5)))
    np.testing.assert_array_equal(read(tmp_path / "u.nrrd"), sitk.GetArrayFromImage(expected.uncertainty()))


def test_staple_prints_each_confusion_matrix(cohort, tmp_path, capsys):
    call("fuse", "--labels", cohort / "atlases/labels", "--method", "staple", "-o", tmp_path / "a.nrrd", "--json")
    confusion = json.loads(capsys.readouterr().out)["details"]["confusion"]
    assert confusion[0]["atlas"] == "synthetic_01"
    np.testing.assert_allclose(np.sum([one["matrix"] for one in confusion], axis=2), np.ones((5, 4)), atol=1e-5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-o labels/synthetic_02.nrrd", "one of the inputs"),
        ("-o out.txt", "Use .seg.nrrd"),
        ("-o out.nrrd --set radius", "KEY=VALUE"),
        ("-o out.nrrd --set method=sba", "no such parameter"),
        ("-o out.nrrd --uncertainty out.nrrd", "the output too"),
        ("-o out.nrrd --uncertainty labels/synthetic_02.nrrd", "one of the inputs"),
        ("-o out.nrrd --uncertainty u.seg.nrrd", "Use .nrrd"),
        ("-o out.nrrd --posterior-of 1", "--posteriors DIR"),
        ("-o out.nrrd --uncertainty u.nrrd --posteriors p --posterior-of 1 --posterior-of 4", "no such label"),
    ],
)
def test_a_refusal_writes_nothing(cohort, tmp_path, monkeypatch, capsys, words, message):
    shutil.copytree(cohort / "atlases/labels", tmp_path / "labels")
    monkeypatch.chdir(tmp_path)
    assert call("fuse", "--labels", "labels", *words.split()) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["labels"]


def test_average_writes_what_python_returns(cohort, tmp_path, monkeypatch):
    monkeypatch.setenv("ATLASFUSION_NO_NUMBA", "1")
    images = sorted((cohort / "atlases/images").iterdir())[:2]
    assert call("average", *images, "--levels", 6, "--window", 1, "-o", tmp_path / "mean.nrrd") == 0
    expected = sitk.GetArrayFromImage(atlasfusion.grey_average(images, levels=6, window=1))
    np.testing.assert_array_equal(read(tmp_path / "mean.nrrd"), expected)
    assert 2 < len(np.unique(expected)) <= 6


def test_evaluate_prints_json_or_a_table(run, tmp_path):
    ours = save(segmentation([blocks(1, 0)], ("Liver", 1, 0)), tmp_path / "ours.seg.nrrd")
    theirs = save(blocks(1, 2), tmp_path / "theirs.nii.gz")
    rows = json.loads(run("evaluate", ours, theirs, "--json").stdout)["structures"]
    assert [list(row.values())[:4] for row in rows] == [[1, "Liver", 1, 0], [2, "Label 2", 0, None]]
    assert run("evaluate", ours, theirs).stdout.endswith("Mean Dice 0.500, recognition rate 0.9750\n")


def test_a_missing_file_is_one_message(run, tmp_path):
    done = run("evaluate", tmp_path / "a.nrrd", tmp_path / "b.nrrd")
    assert (done.returncode, done.stderr) == (2, f"error: {tmp_path / 'a.nrrd'}: does not exist. Check the path.\n")


def test_the_table_shows_only_the_columns_that_rows_have():
    rows = [
        {"label": 1, "name": "two\nlines", "estimated_dice": 0.8},
        {"label": 20, "name": "b", "estimated_dice": None},
    ]
    assert structure_table(rows).splitlines() == [
        "Label  Structure  Estimated Dice",
        "    1  two lines            0.80",
        "   20  b                       -",
    ]
