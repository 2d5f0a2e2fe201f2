"""Naming targets, and ranking their outcomes."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from atlasfusion.errors import InputError
from atlasfusion.evaluation.cohort_report import StructureMeasures, TargetOutcome, most_doubtful_first
from atlasfusion.library.library import open_library
from atlasfusion.progress import Progress
from atlasfusion.synthetic import make_subject
from atlasfusion.workflows.targets import find_targets, match_by_name

LIBRARY = open_library([make_subject(1, (12, 12, 8))])
scans = st.builds(
    lambda folders, name, extension: Path("absent", *folders, name + extension),
    st.lists(st.sampled_from(["a", "b", "a_b"]), max_size=2),
    st.sampled_from(["x", "X", "a_x", "x_nii", "x_2", "\u00f6", "o\u0308"]),
    st.sampled_from([".nii", ".nrrd"]),
)


@given(st.lists(scans, min_size=1, max_size=12), st.randoms())
def test_every_scan_gets_a_name_of_its_own_in_any_order(paths, random):
    named = find_targets(paths, LIBRARY, Progress())
    assert set(named.values()) == {(path,) for path in paths}
    assert len({name.lower().replace("o\u0308", "\u00f6") for name in named}) == len(set(paths))
    assert find_targets(random.sample(paths, len(paths)), LIBRARY, Progress()) == named


def test_files_match_by_their_exact_name_first(tmp_path):
    for name in ("a.nii", "a_seg.nii", "b.nii.gz", "c-labels.nrrd", "d.nii", "d.nrrd", "e_10.nii"):
        (tmp_path / name).touch()
    matched = match_by_name(tmp_path, ["a", "b_0000", "c", "e_1"])
    assert {name: path.name for name, path in matched.items()} == {
        "a": "a.nii",
        "b_0000": "b.nii.gz",
        "c": "c-labels.nrrd",
    }
    with pytest.raises(InputError, match="several files for the target d"):
        match_by_name(tmp_path, ["d"])


def test_the_estimate_outranks_the_similarity():
    def outcome(name, estimate, similarity, doubtful=False, **more):
        figures = StructureMeasures(1, "one", 1.0, estimate, doubtful, None, None, None)
        return TargetOutcome(name, Path(), Path(), "done", structures=(figures,), similarity=similarity, **more)

    ranked = [
        TargetOutcome("failed", Path(), Path(), "failed"),
        outcome("poor match", 0.9, 0.9, poor_match=True),
        outcome("doubtful structure", 0.85, 0.9, doubtful=True),
        outcome("low estimate", 0.7, 0.9),
        outcome("high estimate", 0.8, 0.5),
        TargetOutcome("corrected", Path(), Path(), "corrected"),
    ]
    assert most_doubtful_first(ranked[::-1]) == ranked
