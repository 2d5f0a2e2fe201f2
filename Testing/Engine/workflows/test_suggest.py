"""Which scans to label next."""

import json
import shutil

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

import atlasfusion
from atlasfusion.synthetic import make_subject, write_library
from atlasfusion.workflows.suggest import choose_scans
from Engine.registration.cases import array, like
from Engine.training.libraries import write_masks

SIZE = (40, 36)


def with_bright_cavity(seed):
    scan, labels = make_subject(seed, SIZE)
    values = array(scan)
    return like(np.where(array(labels) == 2, 1.3 * values.max(), values), scan)


@given(st.integers(1, 4), st.integers(1, 7), st.integers(0, 99))
def test_each_choice_adds_most_to_the_three_best_matches_of_the_other_scans(atlases, scans, seed):
    similarity = np.random.default_rng(seed).random((scans, atlases + scans))

    def served(row, columns):
        return sum(sorted(similarity[row, columns])[-3:])

    library, waiting = list(range(atlases)), list(range(scans))
    chosen = choose_scans(similarity, 5)
    assert len(chosen) == min(scans, 5)
    for at, nearest_to in chosen:
        gains = {
            one: sum(served(row, [*library, atlases + one]) - served(row, library) for row in waiting if row != one)
            for one in waiting
        }
        assert gains[at] == pytest.approx(max(gains.values()))
        waiting.remove(at)
        assert nearest_to == sum(similarity[row, atlases + at] > similarity[row, library].max() for row in waiting)
        library.append(atlases + at)


def test_a_kind_of_scan_that_the_library_lacks_comes_first_and_unfit_scans_are_named(run, tmp_path):
    library = write_library(tmp_path / "library", (1, 2, 3), SIZE)
    scans = tmp_path / "scans"
    scans.mkdir()
    for seed in (11, 12, 13):
        sitk.WriteImage(make_subject(seed, SIZE)[0], scans / f"alike{seed}.nrrd")
        sitk.WriteImage(with_bright_cavity(seed + 10), scans / f"bright{seed}.nrrd")
    sitk.WriteImage(make_subject(2, SIZE)[0] * 3, scans / "atlas.nrrd")
    shutil.copy(scans / "bright11.nrrd", scans / "copy.nrrd")
    (scans / "cut.nrrd").write_bytes((scans / "copy.nrrd").read_bytes()[:900])

    done = run("suggest", scans, "--atlases", library, "--count", 9, "--json")
    printed = json.loads(done.stdout)
    first, *others = printed["suggestions"]
    assert first["name"].startswith("bright") and first["reason"].endswith("closest atlas for 2 other scans.")
    assert first["path"] == str(scans / f"{first['name']}.nrrd") and len(others) == 5
    warnings = "\n".join(printed["warnings"])
    assert "atlas was left out: it is the same scan as the atlas synthetic_02" in warnings
    assert "copy was left out: it is the same scan as bright11" in warnings
    assert "cut was left out" in warnings and "only 6" in warnings
    assert atlasfusion.suggest(scans, library, count=1, jobs=1).suggestions == [first]

    for given_scans, count, message in ((library / "images", 1, "none can be suggested"), (scans, 0, "count")):
        with pytest.raises(atlasfusion.InputError, match=message):
            atlasfusion.suggest(given_scans, library, count=count)


def test_a_library_with_channels_and_overlaps(tmp_path):
    library = write_masks(tmp_path / "library", (1, 2))
    write_masks(tmp_path, (2, 3))
    (tmp_path / "scans").mkdir()
    for name in ("s2", "s3"):
        for number, channel in enumerate(("first", "second")):
            shutil.copy(tmp_path / name / f"{channel}.nrrd", tmp_path / "scans" / f"{name}_000{number}.nrrd")
    found = atlasfusion.suggest(tmp_path / "scans", library, count=1)
    assert [one["name"] for one in found.suggestions] == ["s3"] and "the atlas s2" in found.warnings[-1]
