import os

import numpy as np
import pytest
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.grid import Grid
from atlasfusion.io.images import read_image
from atlasfusion.library.layouts import list_scans
from Engine.io.samples import blocks, image_of, save, scan, voxels, write_dicom


@pytest.mark.parametrize("suffix", [".dcm", ".DCM", ""])
def test_a_series_reads_from_its_folder_or_any_slice(tmp_path, suffix):
    folder = tmp_path / "Jörg 图像"
    slices = write_dicom(folder, scan() - 500, suffix=suffix)
    (folder / "README.txt").write_text("Exported yesterday.")
    theirs = sitk.ReadImage([str(path) for path in slices], imageIO="GDCMImageIO")
    for source in (folder, slices[3]):
        image = read_image(source)
        assert np.array_equal(voxels(image), scan() - 500)
        assert image.GetSpacing() == (0.5, 0.75, 2.5) and Grid.of(image).matches(Grid.of(theirs))
    assert list_scans(tmp_path) == [folder] and list_scans(folder) == []


def test_a_tilted_gantry_keeps_each_slice_in_place(tmp_path):
    write_dicom(tmp_path, scan(), step=(0, 0.5, 2.5))
    assert read_image(tmp_path).TransformIndexToPhysicalPoint((2, 4, 7)) == pytest.approx((-9, 26.5, 47.5))


def test_a_missing_slice_is_noticed(tmp_path):
    write_dicom(tmp_path, scan())[4].unlink()
    with pytest.raises(InputError, match=r"from 2\.5 to 5 mm apart, so some may be missing"):
        read_image(tmp_path)


@pytest.mark.parametrize(("lost", "storage_class"), [(20, 2), (300, 2), (500, 2), (20, 7), (20, 20)])
def test_a_truncated_last_slice_is_named(tmp_path, lost, storage_class):
    last = write_dicom(tmp_path, scan(), storage_class=storage_class)[-1]
    os.truncate(last, last.stat().st_size - lost)
    with pytest.raises(InputError, match=f"{last.name}: is truncated"):
        read_image(tmp_path)


def test_several_series_are_listed_but_a_localiser_is_passed_over(tmp_path):
    write_dicom(tmp_path, scan(1))
    write_dicom(tmp_path, scan(3)[:1], series=3)
    assert np.array_equal(voxels(read_image(tmp_path)), scan(1))
    second = write_dicom(tmp_path, scan(2), series=2)
    with pytest.raises(InputError, match=r'2 DICOM series \("Series 1", 8 files from IM1_0.dcm; "Series 2"'):
        read_image(tmp_path)
    assert np.array_equal(voxels(read_image(second[0])), scan(2))


def write_frames(path, array, modality):
    image = image_of(array)
    image.SetMetaData("0008|0060", modality)
    return save(image, path)


def test_a_whole_scan_in_one_file_is_no_localiser(tmp_path):
    write_frames(tmp_path / "enhanced.dcm", scan(), "MR")
    write_dicom(tmp_path, scan(1)[:2])
    assert np.array_equal(voxels(read_image(tmp_path)), scan())
    write_dicom(tmp_path, scan(2)[:5], series=2)
    with pytest.raises(InputError, match="2 DICOM series"):
        read_image(tmp_path)


@pytest.mark.parametrize("modality", ["SEG", "RTDOSE"])
def test_a_segmentation_or_a_dose_is_never_taken_for_a_volume(tmp_path, modality):
    other = write_frames(tmp_path / "other.dcm", blocks(), modality)
    write_dicom(tmp_path, scan())
    assert np.array_equal(voxels(read_image(tmp_path)), scan())
    with pytest.raises(InputError, match=r"other\.dcm: holds no DICOM scan, only 1 (segmentation|dose)"):
        read_image(other)


def test_a_time_series_is_refused(tmp_path):
    write_dicom(tmp_path, scan(), step=(0, 0, 0))
    with pytest.raises(InputError, match="time series"):
        read_image(tmp_path)


def test_a_lone_slice_is_a_volume_of_one(tmp_path):
    write_dicom(tmp_path, scan()[:1])
    assert np.array_equal(voxels(read_image(tmp_path)), scan()[:1])
