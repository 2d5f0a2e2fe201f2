"""Layers, units, NIfTI's two forms and scene bundles, against Slicer's own MRML."""

import numpy as np
import pytest
import slicer

from atlasfusion.grid import Grid
from atlasfusion.io.images import read_grid, read_image
from atlasfusion.io.label_maps import LabelMap, place_on
from atlasfusion.io.labels import read_labels, write_labels
from atlasfusion.io.mrb import scene_atlases
from Engine.io.samples import TILTED, blocks, image_of, nested, ras_affine, save, scan, voxels, write_nifti
from Slicer.scenes import as_segmentation, ijk_to_ras, load, segment_mask

pytestmark = pytest.mark.usefixtures("app")


def in_micrometres(folder):
    path = save(image_of(scan(), (800, 1100, 2500)), folder / "scan.nrrd")
    path.write_bytes(path.read_bytes().replace(b"\nkinds", b'\nspace units: "um" "um" "um"\nkinds', 1))
    return path


def with_two_forms(folder):
    return write_nifti(folder / "scan.nii.gz", scan(), TILTED, qform_origin=(90, 100, -60))


@pytest.mark.parametrize(
    "make_scan", [lambda folder: save(scan(), folder / "scan.nrrd"), in_micrometres, with_two_forms]
)
def test_overlapping_structures_lie_whole_on_their_scan(tmp_path, make_scan):
    path = make_scan(tmp_path)
    labels = LabelMap.of_masks(nested(), read_grid(path), "Mine")
    write_labels(labels.image, tmp_path / "x.seg.nrrd", labels.structures, None, layers=labels.layers, like=path)
    node, volume = load(tmp_path / "x.seg.nrrd", "Segmentation"), load(path)
    for structure, mask in nested():
        assert np.array_equal(segment_mask(node, structure.name, volume), mask)


def test_a_nifti_result_with_both_forms_lies_on_its_scan(tmp_path):
    path = with_two_forms(tmp_path)
    write_labels(read_grid(path).image(blocks()), tmp_path / "x.nii.gz", {}, None, like=path)
    assert ijk_to_ras(load(tmp_path / "x.nii.gz", "LabelMapVolume")) == pytest.approx(ijk_to_ras(load(path)))


@pytest.mark.parametrize("kind", ["segmentation", "label map"])
def test_a_bundle_that_slicer_saved_is_an_atlas_where_the_scene_shows_it(tmp_path, kind):
    scene = slicer.mrmlScene
    volume = load(save(scan(), tmp_path / "T1 50% ö.nrrd"))
    drawn = load(save(blocks(), tmp_path / "drawn.nrrd"), "LabelMapVolume")
    if kind == "segmentation":
        drawn = as_segmentation(drawn, {1: "Liver", 2: "Spleen"})
    else:
        table = scene.AddNewNodeByClass("vtkMRMLColorTableNode", "Names")
        table.SetTypeToUser(), table.SetNumberOfColors(3), table.SetHideFromEditors(False)
        table.SetColor(1, "Liver", 1, 0, 0, 1), table.SetColor(2, "Spleen", 0, 1, 0, 1)
        drawn.CreateDefaultDisplayNodes()
        drawn.GetDisplayNode().SetAndObserveColorNodeID(table.GetID())
    to_parent = ras_affine(image_of(scan(), (1, 1, 1), (5, -6, 7)))
    transform = scene.AddNewNodeByClass("vtkMRMLLinearTransformNode", "Moved")
    slicer.util.updateTransformMatrixFromArray(transform, to_parent)
    for node in (volume, drawn):
        node.SetAndObserveTransformNodeID(transform.GetID())
    assert scene.WriteToMRB(str(tmp_path / "case.mrb"))

    ((image, labels, _),) = scene_atlases(tmp_path / "case.mrb")[0]
    image, labels = read_image(image), read_labels(labels, scan=image)
    assert np.array_equal(voxels(image), scan())
    assert ras_affine(image) == pytest.approx(to_parent @ ras_affine(image_of(scan())), abs=1e-5)
    assert [one.name for one in labels.legend().values()] == ["Liver", "Spleen"]
    assert np.array_equal(voxels(place_on(labels.image, Grid.of(image))), blocks())
