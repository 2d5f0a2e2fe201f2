import json

from atlasfusion.cli.console import structure_table
from Engine.io.samples import blocks, save, segmentation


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
