"""Stored models: a release's fixture still opens, and a damaged, newer or outdated one is named and not used."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

import atlasfusion
from atlasfusion.errors import InputError
from atlasfusion.library.library import open_library, writable_path
from atlasfusion.runtime.filesystem import user_models_folder
from atlasfusion.training import model as storage
from Engine.training.libraries import TRAINED, copy_of_trained, mean_dice, model_of, subject


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["model.json"])
    change(header)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"model.json": json.dumps(header)}).items():
            archive.writestr(name, content)


def refusal(library):
    model, (warning,) = storage.find_model(open_library(library))
    assert model is None
    return warning


def test_the_model_of_the_first_release_still_segments_as_it_did():
    target = TRAINED.with_name("trained-library-1-target")
    result = atlasfusion.segment(target / "scan.nrrd", TRAINED, jobs=1)
    assert result.record["training"]["method"] == "learned correction"
    assert mean_dice(result, target / "result.nrrd") > 0.99
    assert list(result.estimates) == [1, 2, 5]


def test_a_model_is_plain_data_and_survives_saving(tmp_path):
    with np.load(model_of(TRAINED), allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive if name != "model.json"} == {"f"}
    first, second = tmp_path / "first.npz", tmp_path / "second.npz"
    storage.save(storage.load(model_of(TRAINED)), first)
    storage.save(storage.load(first), second)
    assert first.read_bytes() == second.read_bytes()


def test_a_newer_format_asks_for_an_update(tmp_path):
    library = copy_of_trained(tmp_path)
    rewrite(model_of(library), lambda header: header.update(format_version=2, space="laid out anew"))
    assert "has format 2, and this release reads up to 1. Update" in refusal(library)


@pytest.mark.parametrize(
    "change",
    [
        lambda header: header.pop("space"),
        lambda header: header.update(format_version="one"),
        lambda header: header.update(labels=[1, 2, 6]),
        lambda header: header.update(folds=[]),
        lambda header: header["final"].update(stages=None),
        lambda header: header["final"].update(atlases=0),
        lambda header: header["final"].update(general={"method": "sba", "changes": []}),
        lambda header: header["final"].update(general={"method": "joint", "changes": [["beta", -1]]}),
        lambda header: header["final"]["stages"][0][0].reverse(),
        lambda header: header["space"].update(steps=header["estimators"]["auto"]["weights"]),
    ],
)
def test_a_header_that_makes_no_sense_is_damage(tmp_path, change):
    library = copy_of_trained(tmp_path)
    rewrite(model_of(library), change)
    assert "is damaged. Run atlasfusion train again" in refusal(library)


@given(st.floats(0, 0.999), st.booleans())
def test_a_cut_or_flipped_file_is_refused_or_unharmed(tmp_path_factory, place, cut):
    folder, content = tmp_path_factory.mktemp("damaged"), bytearray(model_of(TRAINED).read_bytes())
    index = int(place * len(content))
    content[index] ^= 0xFF
    (folder / "model.npz").write_bytes(content[:index] if cut else content)
    try:
        storage.save(storage.load(folder / "model.npz"), folder / "read.npz")
    except InputError as error:
        assert "damaged" in error.cause
    else:
        storage.save(storage.load(model_of(TRAINED)), folder / "sound.npz")
        assert (folder / "read.npz").read_bytes() == (folder / "sound.npz").read_bytes()


def test_segment_warns_of_a_damaged_model_and_uses_the_defaults(tmp_path):
    library = copy_of_trained(tmp_path)
    model_of(library).write_bytes(b"")
    result = atlasfusion.segment(subject(20)[0], library, jobs=1, best=2)
    assert (result.record["method"], result.estimates) == ("joint", {})
    assert any("is damaged" in warning for warning in result.warnings)


def test_a_changed_library_is_noticed_and_a_renamed_one_is_not(tmp_path):
    library = copy_of_trained(tmp_path)
    for part in ("images", "labels"):
        (library / part / "subject_1.nrrd").rename(library / part / "first.nrrd")
    assert storage.find_model(open_library(library))[0] is not None

    for part, image in zip(("images", "labels"), subject(7), strict=True):
        sitk.WriteImage(image, library / part / "subject_7.nrrd")
        (library / part / "subject_3.nrrd").unlink()
    sitk.WriteImage(subject(8)[1], library / "labels" / "subject_2.nrrd")
    assert "(changed: subject_2; added: subject_7; removed: subject_3)" in refusal(library)


def test_a_model_does_not_serve_an_atlas_that_it_learned_from_and_that_is_now_excluded():
    model, (warning,) = storage.find_model(open_library(TRAINED, exclude=["subject_1"]))
    assert model is None and "removed: subject_1" in warning


def test_where_the_library_cannot_be_written_the_model_goes_to_the_users_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ATLASFUSION_HOME", str(tmp_path / "home"))
    (tmp_path / ".atlasfusion").write_text("A file in the folder's place stops even an administrator.")
    library = replace(open_library(TRAINED), root=tmp_path)
    path = writable_path(library, "model")
    storage.save(storage.load(model_of(TRAINED)), path)
    assert path.parent == user_models_folder()
    assert storage.find_model(library)[0].labels == [1, 2, 5]
