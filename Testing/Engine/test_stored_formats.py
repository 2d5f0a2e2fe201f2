"""The first release's library and results, which are synthetic, must open whole. Never save them anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.io.labels import read_labels
from atlasfusion.io.provenance import read_record
from atlasfusion.library.library import open_library

FIXTURES = Path(__file__).parents[1] / "Fixtures"
NAMES = {1: "Shell", 2: "Cavity", 5: "Nucleus"}


def counts(labels):
    return np.bincount(sitk.GetArrayFromImage(labels).ravel())[list(NAMES)].tolist()


def test_the_library_opens():
    library = open_library(FIXTURES / "library-1")
    assert {label: one.name for label, one in library.structures.items()} == NAMES
    assert [counts(atlas.load()[1]) for atlas in library.atlases] == [[66, 9, 18], [60, 13, 21]]
    assert not library.warnings


@pytest.mark.parametrize("extension", ["seg.nrrd", "nrrd", "nii.gz", "mha"])
def test_the_result_opens(extension):
    path = FIXTURES / "result-1" / f"synthetic.{extension}"
    result = read_labels(path)
    assert counts(result.image) == [76, 12, 22]
    assert (result.image.GetOrigin(), result.image.GetSpacing()) == ((5, -7, 2), (1, 1, 1.5))
    assert {label: one.name for label, one in result.structures.items()} == NAMES
    assert result.structures[2].color == pytest.approx((0.275, 0.608, 0.894), abs=0.003)
    record = read_record(path)
    assert (record["method"], record["atlases"]) == ("local-msd", ["synthetic_01", "synthetic_02"])


def test_a_result_of_a_newer_format_says_so(tmp_path):
    folder = shutil.copytree(FIXTURES / "result-1", tmp_path / "result")
    beside = folder / "synthetic.mha.json"
    beside.write_text(json.dumps(json.loads(beside.read_text()) | {"version": 999}))
    with pytest.raises(atlasfusion.InputError, match=r"synthetic\.mha\.json.*newer"):
        atlasfusion.evaluate(folder / "synthetic.mha", folder / "synthetic.nrrd")
