import json
from types import SimpleNamespace

import numpy as np
import pytest
import SimpleITK as sitk

from atlasfusion import evaluate
from atlasfusion.errors import InputError
from atlasfusion.evaluation.metrics import volumes
from atlasfusion.structures import Structure
from Engine.evaluation.test_measures import brute_force
from Engine.io.samples import blocks, image_of, segmentation

VOXEL = 0.8 * 1.1 * 2.5


def dice(evaluation):
    return {row["name"]: row["dice"] for row in evaluation["structures"]}


def test_every_measure_of_a_known_case():
    found, true = blocks(16777217, 3, np.int32), blocks(16777217, 4, np.int32)
    found[1], found[7, 0, 0] = 0, 16777217
    evaluation = evaluate(image_of(found), image_of(true))
    extra, missed, shared = evaluation.structures
    masd, hd95 = brute_force(found > 9, true > 9, (2.5, 1.1, 0.8))
    assert list(shared.values()) == pytest.approx(
        [16777217, "Label 16777217", 80 / 101, masd, hd95, 41 * VOXEL, 60 * VOXEL, -1900 / 60, 2]
    )
    assert (extra["dice"], extra["masd_mm"], extra["volume_error_percent"]) == (0, None, None)
    assert (missed["dice"], missed["hd95_mm"], missed["volume_error_percent"], missed["regions"]) == (0, None, -100, 0)
    assert (evaluation.mean_dice, evaluation.recognition_rate) == pytest.approx((80 / 303, 1 - 45 / 960))
    assert json.loads(json.dumps(evaluation.as_dict(), allow_nan=False))["structures"] == evaluation.structures


def test_names_match_when_both_sides_have_them_and_values_otherwise():
    ours = segmentation([blocks(8, 2)], ("Liver", 8, 0), ("Spleen", 2, 0), ("Absent", 5, 0))
    theirs = segmentation([blocks(2, 1)], ("spleen", 1, 0), ("liver", 2, 0))
    assert [(row["label"], row["dice"]) for row in evaluate(ours, theirs).structures] == [(2, 1), (8, 1)]
    assert dice(evaluate(ours, image_of(blocks(8, 2)))) == {"Liver": 1, "Spleen": 1}
    assert dice(evaluate(image_of(blocks(2, 1)), theirs)) == {"liver": 1, "spleen": 1}
    result = SimpleNamespace(labels=image_of(blocks(2, 1)), structures={v: Structure.unnamed(v) for v in (1, 2)})
    assert dice(evaluate(result, theirs)) == {"liver": 1, "spleen": 1}


def test_sides_without_a_common_structure_get_a_warning():
    evaluation = evaluate(*(segmentation([blocks(1, 0)], (name, 1, 0)) for name in ("Liver", "Leber")))
    assert dice(evaluation) == {"Liver": 0, "Leber": 0} and "shares no structure" in evaluation.warnings[0]


def test_cropping_or_reordering_either_side_changes_no_row():
    found, true = image_of(blocks(1, 0)), image_of(blocks(1, 2))
    expected = [pytest.approx(row) for row in evaluate(found, true).structures]
    assert evaluate(found[1 : 5 + 1, 2:6, 1:4], true).structures == expected
    assert evaluate(found, sitk.Flip(sitk.PermuteAxes(true[1:, 2:, 1:], (1, 2, 0)), [True] * 3)).structures == expected


def test_a_reference_somewhere_else_is_refused():
    with pytest.raises(InputError, match="The reference: lies outside"):
        evaluate(image_of(blocks()), sitk.GetImageFromArray(blocks()))
    with pytest.raises(InputError, match="is 2-D"):
        evaluate(image_of(blocks()), sitk.GetImageFromArray(blocks()[2]))


def test_a_reference_of_the_same_size_but_shifted_gets_a_warning():
    assert "not its geometry" in evaluate(image_of(blocks()), image_of(blocks(), origin=(-11, 30, 7))).warnings[0]


def test_two_empty_maps_have_no_rows():
    evaluation = evaluate(image_of(blocks(0, 0)), image_of(blocks(0, 0)))
    assert (evaluation.structures, evaluation.mean_dice, evaluation.recognition_rate) == ([], None, 1)


def test_volumes_include_structures_that_were_not_found():
    rows = volumes(image_of(blocks(1, 0)), {7: Structure(7, "Lost", (0, 0, 0))})
    assert [(row["name"], row["volume_mm3"]) for row in rows] == [("Label 1", pytest.approx(60 * VOXEL)), ("Lost", 0)]
