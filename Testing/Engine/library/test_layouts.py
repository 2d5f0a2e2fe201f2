import sys

import pytest

from atlasfusion.errors import InputError
from atlasfusion.library.layouts import find_pairs
from atlasfusion.library.lists import read_pair_list
from Engine.io.samples import SAVED_AS


def pairs_of(folder, names):
    """The pairs as "name: image labels", and the problems by file."""
    for name in names.split():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    pairs, problems = find_pairs(folder)
    return [f"{pair.name}: {pair.image.name} {pair.labels.name}" for pair in pairs], problems


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ("images/a.nii.gz labels/a.seg.nrrd images/._a.nii.gz labels/.DS_Store", ["a: a.nii.gz a.seg.nrrd"]),
        ("Images/A.NII Labels/a_seg.MHA __MACOSX/b.nii .atlasfusion/c.nrrd", ["A: A.NII a_seg.MHA"]),
        ("images/a.hdr images/a.img labels/a.nhdr labels/a.raw", ["a: a.hdr a.nhdr"]),
        ("images/a/1.dcm images/a/2.dcm labels/a.nrrd", ["a: a a.nrrd"]),
        ("imagesTr/a_0000.nii labelsTr/a.nii", ["a: a_0000.nii a.nii"]),
        (
            "images/a_0000.nii images/a_0001.nii labels/a_0000.nii labels/a_0001.nii",
            ["a_0000: a_0000.nii a_0000.nii", "a_0001: a_0001.nii a_0001.nii"],
        ),
        ("imagesTr/img0001.nii labelsTr/label0001.nii", ["img0001: img0001.nii label0001.nii"]),
        ("x1.nii x1_seg.nii x10.nii x10.seg.nrrd", ["x1: x1.nii x1_seg.nii", "x10: x10.nii x10.seg.nrrd"]),
        ("volume-1.nii segmentation-1.nii", ["volume-1: volume-1.nii segmentation-1.nii"]),
        ("sub-01_T1w.nii sub-01_dseg.nii", ["sub-01_T1w: sub-01_T1w.nii sub-01_dseg.nii"]),
        ("a.nrrd labels/a.nrrd", ["a: a.nrrd a.nrrd"]),
        ("a/t1.nii a/seg.nii b/Head.nrrd b/Drawn.seg.nrrd", ["a: t1.nii seg.nii", "b: Head.nrrd Drawn.seg.nrrd"]),
        ("sub-1/anat/sub-1_T1w.nii sub-1/anat/sub-1_dseg.nii", ["sub-1: sub-1_T1w.nii sub-1_dseg.nii"]),
        ("a/dicom/1.dcm a/dicom/2.dcm a/labels.nii", ["a: dicom labels.nii"]),
        ("a/t1.nii a/seg.nii $RECYCLE.BIN/b.nii lost+found/c.nii", ["a: t1.nii seg.nii"]),
        ("all/a.nii all/a_seg.nii all/b.nii all/b_seg.nii", ["a: a.nii a_seg.nii", "b: b.nii b_seg.nii"]),
    ],
)
def test_layouts_pair_without_complaint(tmp_path, files, expected):
    assert pairs_of(tmp_path, files) == (expected, [])


@pytest.mark.parametrize(
    ("files", "file", "cause", "fatal"),
    [
        ("images/a.nii labels/a.nii images/b.nii", "images/b.nii", "has no labels", True),
        ("images/a.nii labels/a.nii labels/b.nii", "labels/b.nii", "has no scan", False),
        ("a.nii a_seg.nii target.nii", "target.nii", "has no labels", False),
        ("a.nii a_seg.nii a_mask.nii", "a_mask.nii", "is not used", False),
        ("imagesTr/a_0000.nii labelsTr/a.nii imagesTs/b_0000.nii", "imagesTs", "b_0000.nii", False),
        ("images/a.nii", "images", "has no folder labels", True),
        ("a.nii a_seg.nii a.seg.nrrd", "a.nii", "several labels (a.seg.nrrd, a_seg.nii)", True),
        ("images/a.nii images/a.nrrd labels/a.nii", "labels/a.nii", "several scans", True),
        ("a/t1.nii a/t1.nrrd a/seg.nii", "a/seg.nii", "several scans (t1.nii, t1.nrrd)", True),
    ],
)
def test_leftovers_and_doubts_are_named(tmp_path, files, file, cause, fatal):
    (problem,) = pairs_of(tmp_path, files)[1]
    assert (problem.file, problem.fatal) == (str(tmp_path / file), fatal) and cause in problem.cause


def test_different_subjects_are_never_paired(tmp_path):
    assert pairs_of(tmp_path, "s1_left.nii s1_right_seg.nii s2.nii s21_seg.nii s3a.nii s3b_seg.nii")[0] == []


@pytest.mark.parametrize("header", ["image,labels\n", "Scan,Segmentation\n", ""])
def test_a_list_reads_however_it_is_saved(tmp_path, header):
    expected = [(tmp_path / "in/Jörg 1.nii", tmp_path / "in/l.nii"), (tmp_path / "b.nrrd", tmp_path / "b.seg.nrrd")]
    for way, saved in SAVED_AS.items():
        (tmp_path / "x.csv").write_bytes(saved(f"{header}in/Jörg 1.nii,in\\l.nii\nb.nrrd,{tmp_path}/b.seg.nrrd\n"))
        pairs, problems = read_pair_list(tmp_path / "x.csv")
        assert ([(pair.image, pair.labels) for pair in pairs], len(problems)) == (expected, way == "cp1252"), way


def test_a_list_goes_by_its_header_and_names_a_half_row(tmp_path):
    (tmp_path / "x.csv").write_text("labels,name,image\nl.nii,First,i.nii\n,Second,j.nii\n")
    (pair,), (problem,) = read_pair_list(tmp_path / "x.csv")
    assert (pair.name, pair.image.name, pair.labels.name) == ("First", "i.nii", "l.nii")
    assert problem.fatal and problem.cause == "line 3 names no labels for j.nii"


def test_a_row_that_is_commented_out_is_passed_over(tmp_path):
    (tmp_path / "x.csv").write_text("image,labels\n#a.nii,l.nii\nb.nii,m.nii\n")
    assert [pair.image.name for pair in read_pair_list(tmp_path / "x.csv")[0]] == ["b.nii"]


def test_a_row_of_an_unknown_format_is_not_taken_for_a_note(tmp_path):
    pairs_of(tmp_path, "b.mgz c.mgz")
    (tmp_path / "x.csv").write_text("image,labels\na.nii,l.nii\nb.mgz,c.mgz\nChecked,in May\n")
    assert [pair.image.name for pair in read_pair_list(tmp_path / "x.csv")[0]] == ["a.nii", "b.mgz"]


if sys.platform == "linux":  # The others ignore letter case.

    def test_subjects_whose_names_differ_only_in_case_are_both_found(tmp_path):
        assert len(pairs_of(tmp_path, "a/t1.nii a/seg.nii A/t1.nii A/seg.nii")[0]) == 2


def test_another_table_is_no_list(tmp_path):
    (tmp_path / "x.csv").write_text("label,name\n1,Liver\n")
    with pytest.raises(InputError, match="lists no pairs"):
        read_pair_list(tmp_path / "x.csv")
