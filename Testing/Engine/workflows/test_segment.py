"""`segment` and `demo`, from Python and from the command line, on synthetic and on public scans."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.library.atlas import Atlas
from atlasfusion.registration import loading as prepared
from Engine.registration.cases import array, dice, like, posed, subjects

(SCAN, TRUTH), *ATLASES = subjects((20, 1, 2, 3))


def test_jobs_order_and_cache_do_not_change_a_voxel(tmp_path):
    runs = [(ATLASES, 1, "a"), (ATLASES[::-1], 3, "b"), (ATLASES, 2, "a")]
    first, *others = (
        array(atlasfusion.segment(SCAN, library, jobs=jobs, cache=tmp_path / cache, posteriors=True).posterior(1))
        for library, jobs, cache in runs
    )
    np.testing.assert_allclose(others[0], first, atol=1e-5)
    np.testing.assert_array_equal(others[1], first)


@pytest.mark.extras
def test_numba_does_not_change_a_voxel(tmp_path, monkeypatch):
    compiled = atlasfusion.segment(SCAN, ATLASES, cache=tmp_path / "a")
    monkeypatch.setenv("ATLASFUSION_NO_NUMBA", "1")
    plain = atlasfusion.segment(SCAN, ATLASES, cache=tmp_path / "b")
    np.testing.assert_array_equal(array(plain.labels), array(compiled.labels))


def test_a_second_method_registers_nothing_but_a_changed_scan_does(tmp_path):
    def entries():  # One that is computed again is a new file.
        return {(path, path.stat().st_ino) for path in tmp_path.rglob("*.npz")}

    atlasfusion.segment(SCAN, ATLASES, method="majority", cache=tmp_path)
    first = entries()
    assert dice(atlasfusion.segment(SCAN, ATLASES[:2], method="local-msd", cache=tmp_path).labels, TRUTH) > 0.85
    assert entries() == first
    atlasfusion.segment(SCAN + 1, ATLASES[:1], method="majority", cache=tmp_path)
    assert entries() > first


@pytest.mark.parametrize(("room", "packed", "reads"), [(10**7, 0, 3), (0, 1e9, 3), (0, 0, 9)])
def test_an_atlas_is_read_once_if_there_is_room_to_keep_it(tmp_path, monkeypatch, room, packed, reads):
    names, load = [], Atlas.load_voxels
    monkeypatch.setattr(Atlas, "load_voxels", lambda atlas: names.append(atlas.name) or load(atlas))
    monkeypatch.setattr(prepared, "KEPT_VOXELS", room)
    monkeypatch.setattr(prepared, "PACKED_BYTES", packed)
    atlasfusion.segment(SCAN, ATLASES, method="majority", registration="affine", cache=tmp_path, jobs=1)
    assert len(names) == reads


@pytest.mark.elastix
def test_without_elastix_simpleitk_steps_in_and_says_so(monkeypatch):
    with_elastix = atlasfusion.segment(SCAN, ATLASES)
    assert with_elastix.record["registration"]["affine_stage"].startswith("elastix 5")
    assert not with_elastix.warnings
    monkeypatch.setenv("PATH", os.devnull)
    without = atlasfusion.segment(SCAN, ATLASES)
    assert without.record["registration"]["affine_stage"] == "SimpleITK"
    assert "SimpleITK" in without.warnings[0]
    assert dice(without.labels, TRUTH) == pytest.approx(dice(with_elastix.labels, TRUTH), abs=0.01)
    with pytest.raises(atlasfusion.InputError, match="needs the elastix program"):
        atlasfusion.segment(SCAN, ATLASES, registration="paper")


def test_each_stage_adds_accuracy():
    scores = [
        dice(atlasfusion.segment(SCAN, ATLASES[:1], registration=preset).labels, TRUTH)
        for preset in ("none", "affine", "fast", "accurate")
    ]
    assert scores == sorted(scores)


@pytest.mark.elastix
@pytest.mark.parametrize("preset", ["multimodal", "paper"])
def test_mutual_information_presets(preset):
    values = array(SCAN)
    other = np.abs(np.cos(4 * values / values.max())) if preset == "multimodal" else values
    scan, truth = posed((like(other, SCAN), TRUTH), (0, 0, 15), (80, 0, 0))
    result = atlasfusion.segment(scan, ATLASES[:1], registration=preset)
    assert dice(result.labels, truth) > 0.82
    assert not result.warnings


def test_aligned_atlases_give_what_fuse_gives():
    images, labels = zip(*ATLASES, strict=True)
    fused = atlasfusion.fuse(labels, images=images, target=SCAN, method="local-msd")
    segmented = atlasfusion.segment(SCAN, ATLASES, registration="none", method="local-msd")
    np.testing.assert_array_equal(array(segmented.labels), array(fused.labels))


def test_best_refines_only_the_most_similar():
    noisy = sitk.AdditiveGaussianNoise(ATLASES[0][0], 0.3 * float(array(ATLASES[0][0]).max()), seed=1)
    events = []
    result = atlasfusion.segment(SCAN, [(noisy, ATLASES[0][1]), *ATLASES[1:]], best=2, progress=events.append)
    (dropped,) = result.record["registration"]["not_selected"]
    assert "1" in dropped
    assert {event["total"] for event in events if event.get("stage") == "Refining atlases"} == {2}


@pytest.mark.parametrize("side", [0, 1])
def test_a_region_picks_one_of_two_organs(side):
    scan, truth = (sitk.Tile([image, image], [2, 1, 1]) for image in (SCAN, TRUTH))
    wanted = (np.arange(scan.GetWidth()) // SCAN.GetWidth() == side).astype(np.uint8)
    region = like(np.ones_like(array(truth)) * wanted, truth)
    result = atlasfusion.segment(scan, ATLASES, region=region)
    assert dice(result.labels, truth * region) > 0.9


def test_a_small_region_limits_the_labels():
    region = sitk.BinaryDilate(TRUTH == 5, [2] * 3)
    labels = atlasfusion.segment(SCAN, ATLASES, region=region, method="majority").labels
    assert not array(labels)[array(region) == 0].any()
    assert dice(labels, TRUTH * (TRUTH == 5)) > 0.85
    with pytest.raises(atlasfusion.InputError, match="covers no voxel"):
        atlasfusion.segment(SCAN, ATLASES, region=posed([region], origin=(99, 0, 0))[0])


def test_exported_transforms_give_the_exported_atlases_in_itk(tmp_path):
    scan, _ = posed((SCAN, TRUTH), (10, 0, 15), (40, -7, 3))
    result = atlasfusion.segment(scan, ATLASES, method="majority", export=tmp_path)
    field = sitk.ReadImage(str(sorted((tmp_path / "transforms").iterdir())[0]), sitk.sitkVectorFloat64)
    by_itk = sitk.Resample(ATLASES[0][0], scan, sitk.DisplacementFieldTransform(field))
    exported = array(sitk.ReadImage(str(sorted((tmp_path / "images").iterdir())[0])))
    inner = (slice(5, -5),) * 3
    np.testing.assert_allclose(exported[inner], array(by_itk)[inner], atol=1e-3 * exported.max())
    again = atlasfusion.fuse(tmp_path / "labels", method="majority")
    np.testing.assert_array_equal(array(again.labels), array(result.labels))


def test_the_command_reports_as_json_lines_and_records_how(run, cohort, tmp_path):
    target, reference = (cohort / "targets" / part / "synthetic_20.nrrd" for part in ("images", "labels"))
    output = tmp_path / "out.seg.nrrd"
    options = ["--reference", reference, "--method", "local-msd", "--set", "radius=2", "--registration", "fast"]
    done = run("segment", target, "--atlases", cohort / "atlases", "-o", output, *options, "--json")
    assert done.returncode == 0, done.stderr
    assert {json.loads(line)["event"] for line in done.stderr.splitlines()} <= {"progress", "warning"}
    report = json.loads(done.stdout)
    assert [row["name"] for row in report["structures"]] == ["Shell", "Cavity", "Nucleus"]
    written, truth = sitk.ReadImage(str(output)), sitk.ReadImage(str(reference))
    assert np.mean([row["dice"] for row in report["structures"]]) == pytest.approx(dice(written, truth))
    assert report["record"]["settings"]["radius"] in (2, [2])
    assert len(report["record"]["atlases"]) == 5


@pytest.mark.parametrize(
    ("options", "named"),
    [
        (["--method", "jiont"], "joint"),
        (["--set", "colour=1"], "colour"),
        (["--registration", "magic"], "magic"),
        (["--best", "0"], "best"),
        (["--atlases", "nowhere"], "nowhere"),
        (["--reference", "absent.nrrd"], "absent.nrrd"),
        (["-o", "out.docx"], "out.docx"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(run, cohort, tmp_path, options, named):
    target = cohort / "targets/images/synthetic_20.nrrd"
    done = run("segment", target, "--atlases", cohort / "atlases", "-o", "out.nrrd", *options, cwd=tmp_path)
    (message,) = [line for line in done.stderr.splitlines() if not line.endswith("...")]
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert named in message


def test_demo(run, tmp_path):
    done = run("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "synthetic" in done.stdout
    folder = tmp_path / "atlasfusion-demo"
    result, truth = (
        sitk.ReadImage(str(folder / name)) for name in ("result.seg.nrrd", "targets/labels/synthetic_20.nrrd")
    )
    assert dice(result, truth) > 0.95
    picture = array(sitk.ReadImage(str(folder / "overlay.png"))).reshape(-1, 3)
    assert (picture == (228, 141, 62)).all(axis=1).sum() > 200  # The shell's outline.


def test_demo_leaves_the_users_atlases_alone(run, tmp_path):
    (tmp_path / "atlases").mkdir()
    assert run("demo", "-o", tmp_path).returncode == 2
    assert [path.name for path in tmp_path.rglob("*")] == ["atlases"]


@pytest.mark.elastix
def test_python_works_in_folders_that_the_locale_cannot_spell(cohort, tmp_path):
    folder = tmp_path / "Jörg 李"
    folder.mkdir()
    for part in ("images", "labels"):
        sitk.WriteImage(
            sitk.ReadImage(str(cohort / "targets" / part / "synthetic_20.nrrd"))[:, :, 18],
            str(tmp_path / f"{part}.nii.gz"),
        )
    code = (
        "import atlasfusion; pair = 'images.nii.gz', 'labels.nii.gz';"
        "result = atlasfusion.segment(pair[0], [pair], registration='paper', method='majority');"
        "print(atlasfusion.evaluate(result, pair[1]).mean_dice)"
    )
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    environment = os.environ | ascii_only | {"TMPDIR": str(folder), "ATLASFUSION_HOME": str(folder)}
    assert float(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)) > 0.95


def scores(folder, target):
    result = atlasfusion.segment(target, folder / "atlases")
    assert not result.record["registration"]["left_out"]
    assert not result.record["registration"]["poor_match"]
    return [row["dice"] for row in atlasfusion.evaluate(result, folder / "targets/labels" / target.name).structures]


@pytest.mark.elastix
@pytest.mark.extras  # Without numba it gives the same voxels, more slowly.
def test_hippocampus(data):
    targets = sorted((data / "hippocampus/targets/images").iterdir())[::8]
    assert np.mean([scores(data / "hippocampus", target) for target in targets]) > 0.85


@pytest.mark.elastix
@pytest.mark.extras  # Without numba it gives the same voxels, more slowly.
def test_a_mouse_brain_has_all_its_structures(data):
    dice = scores(data / "mouse", sorted((data / "mouse/targets/images").iterdir())[0])
    assert len(dice) == 37
    assert min(dice) > 0.4
    assert np.mean(dice) > 0.87
