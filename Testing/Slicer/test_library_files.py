"""Libraries in each layout and format give the panel the same result, and damaged files are named."""

import shutil

import numpy as np
import pytest
import SimpleITK as sitk

from Slicer import scenes

pytestmark = pytest.mark.elastix

LAYOUTS = {
    "two folders": ("images/{}.hdr", "labels/{}.hdr"),
    "nnU-Net": ("imagesTr/{}_0000.nii.gz", "labelsTr/{}.nii.gz"),
    "side by side": ("{}.mha", "{}_seg.gipl"),
    "a folder a subject": ("{}/t1.nhdr", "{}/seg.nii"),
}


def test_each_layout_and_format_gives_the_same_voxels(panel, tiny, tmp_path):
    target = scenes.load(tiny / "targets/images/synthetic_20.nrrd")
    panel.select("targetSelector", target)

    def segmented(library):
        earlier = scenes.node_ids()
        panel.type("libraryPath", library)
        panel.settle()
        panel.click("applyButton")
        panel.settle()
        assert panel.result.GetID() not in earlier, panel.text("errorNoticeText")
        return scenes.voxels(panel.result, target)

    clean = segmented(tiny / "atlases")
    assert clean.any()
    for layout, patterns in LAYOUTS.items():
        library = tmp_path / f"{layout} ö 李"
        for part, pattern in zip(("images", "labels"), patterns, strict=True):
            for source in (tiny / "atlases" / part).iterdir():
                path = library / pattern.format(source.stem)
                path.parent.mkdir(parents=True, exist_ok=True)
                sitk.WriteImage(sitk.ReadImage(str(source)), str(path))
        (library / ".DS_Store").write_bytes(b"\0")
        np.testing.assert_array_equal(segmented(library), clean, layout)


def test_a_truncated_atlas_is_named_before_apply(panel, tiny, tmp_path):
    library = shutil.copytree(tiny / "atlases", tmp_path / "library")
    scan = library / "images/synthetic_02.nrrd"
    scan.write_bytes(scan.read_bytes()[:2000])
    panel.select("targetSelector", scenes.load(tiny / "targets/images/synthetic_20.nrrd"))
    panel.type("libraryPath", library)
    panel.settle()
    assert not panel.applyButton.isEnabled()
    assert "synthetic_02" in panel.text("statusLabel") + panel.text("libraryNoticeText")
