import codecs
import gzip
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.grid import Grid
from atlasfusion.io.damage import itk_reason
from atlasfusion.io.formats import FORMATS, is_image_file, stem
from atlasfusion.io.images import open_image, read_grid, read_image, write_image
from Engine.io.samples import TILTED, image_of, read_sform, save, scan, voxels, write_nifti

SQUARE = np.diag([-1.0, -1.2, 2.0, 1.0])[:3]
AXIAL = np.eye(3).ravel()


@pytest.mark.parametrize("case", [str.lower, str.upper, str.title])
@pytest.mark.parametrize("suffix", ["nrrd", "nhdr", "nii", "nii.gz", "mha", "mhd", "hdr", "gipl", "gipl.gz"])
def test_every_format_reads_in_any_letter_case_and_folder(tmp_path, suffix, case):
    image = image_of(scan(), direction=AXIAL) if "gipl" in suffix else image_of(scan())
    save(image, tmp_path / "plain" / f"x.{suffix}")
    for path in list((tmp_path / "plain").iterdir()):
        path.rename(path.with_name(case(path.name)))
    path = (tmp_path / "plain").rename(tmp_path / "Jörg 图像") / case(f"x.{suffix}")
    read = read_image(path)
    assert read.GetPixelID() == sitk.sitkFloat32
    assert np.array_equal(voxels(read), scan())
    assert Grid.of(read).matches(Grid.of(image)) and read_grid(path).matches(Grid.of(image))
    assert is_image_file(path) and stem(path) == case("x")


def test_analyze_reads_as_in_itk_from_either_half(tmp_path, capfd):
    path = save(scan(), tmp_path / "x.hdr")
    path.write_bytes(path.read_bytes()[:344] + bytes(4))
    both = [read_image(tmp_path / half) for half in ("x.hdr", "x.img")]
    assert capfd.readouterr().err == "" and sitk.ProcessObject.GetGlobalWarningDisplay()
    for read in both:
        assert np.array_equal(voxels(read), scan()) and Grid.of(read).matches(Grid.of(sitk.ReadImage(path)))


@pytest.mark.parametrize(("header", "data"), [("x.hdr", "x.img"), ("x.mhd", "x.raw"), ("x.nhdr", "x.raw")])
def test_a_header_without_all_its_data_is_refused(tmp_path, header, data):
    save(scan(), tmp_path / header)
    os.truncate(tmp_path / data, 1000)
    with pytest.raises(InputError, match="truncated"):
        read_grid(tmp_path / header)
    (tmp_path / data).unlink()
    with pytest.raises(InputError, match="beside it"):
        read_grid(tmp_path / header)


def test_a_nifti_is_not_mistaken_for_its_compressed_namesake(tmp_path):
    write_nifti(tmp_path / "x.nii", scan(1), SQUARE)
    write_nifti(tmp_path / "x.nii.gz", scan(2), 2 * SQUARE)
    for name, seed in (("x.nii", 1), ("x.nii.gz", 2)):
        read = read_image(tmp_path / name)
        assert np.array_equal(voxels(read), scan(seed)) and read.GetSpacing()[0] == seed


@pytest.mark.parametrize("order", "<>")
def test_nifti_scaling_and_byte_order_agree_with_itk(tmp_path, order):
    path = write_nifti(tmp_path / "x.nii.gz", scan(), SQUARE, order=order, slope=0.5, intercept=-1024)
    assert np.array_equal(voxels(read_image(path)), scan() * 0.5 - 1024)
    assert np.array_equal(voxels(read_image(path)), voxels(sitk.ReadImage(path)))


def test_geometry_is_kept_to_the_last_digit(tmp_path):
    path = save(scan(), tmp_path / "x.nii")
    for source, expected in ((path, sitk.ReadImage(path)), (image_of(scan()),) * 2):
        for getter in (sitk.Image.GetOrigin, sitk.Image.GetSpacing, sitk.Image.GetDirection):
            assert getter(read_image(source)) == getter(expected)


def test_gzip_in_several_members_is_whole(tmp_path):
    content = write_nifti(tmp_path / "x.nii", scan(), SQUARE).read_bytes()
    (tmp_path / "y.nii.gz").write_bytes(gzip.compress(content[:900]) + gzip.compress(content[900:]))
    assert np.array_equal(voxels(read_image(tmp_path / "y.nii.gz")), scan())


@pytest.mark.parametrize("qform_origin", [None, (12, 20, -7)])
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_sheared_sform_survives_reading_and_writing(tmp_path, suffix, qform_origin, capfd):
    image = read_image(write_nifti(tmp_path / "x.nii.gz", scan(), TILTED, qform_origin=qform_origin))
    expected = TILTED @ [11, 9, 7, 1] * [-1, -1, 1]
    assert image.TransformIndexToPhysicalPoint((11, 9, 7)) == pytest.approx(expected, abs=1e-4)
    write_image(image, tmp_path / f"y{suffix}")
    assert read_grid(tmp_path / f"y{suffix}").matches(Grid.of(image))
    if "nii" in suffix:
        assert read_sform(tmp_path / f"y{suffix}") == pytest.approx(TILTED, abs=1e-5)
    assert capfd.readouterr().err == ""


def test_an_sform_into_a_template_gives_way_to_the_qform_as_in_slicer(tmp_path):
    path = write_nifti(tmp_path / "x.nii.gz", scan(), TILTED, qform_origin=(90, 100, -60))
    assert read_image(path).GetOrigin() == pytest.approx((-90, -100, -60))


@pytest.mark.parametrize("suffix", ["nii.gz", "nrrd", "mha"])
def test_a_fourth_axis_is_dropped_only_if_it_has_one_frame(tmp_path, suffix):
    read = read_image(save(sitk.JoinSeries([image_of(scan())]), tmp_path / f"one.{suffix}"))
    assert np.array_equal(voxels(read), scan()) and Grid.of(read).matches(Grid.of(image_of(scan())))
    with pytest.raises(InputError, match=r"three\..* has 3 values at each voxel, like a time series"):
        read_image(save(sitk.JoinSeries([image_of(scan())] * 3), tmp_path / f"three.{suffix}"))
    with pytest.raises(InputError, match=r"rgb\..*RGB"):
        read_image(save(sitk.Compose([image_of(scan().astype(np.uint8))] * 3), tmp_path / f"rgb.{suffix}"))


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("shape", [(10, 12), (1, 10, 12)])
def test_one_slice_keeps_its_number_of_axes(tmp_path, shape, suffix):
    write_image(sitk.GetImageFromArray(scan()[0].reshape(shape)), tmp_path / f"x{suffix}")
    assert np.array_equal(voxels(read_image(tmp_path / f"x{suffix}")), scan()[0].reshape(shape))


@pytest.mark.parametrize(("darkest", "background"), [(5, 0), (-1000, -1000)])
def test_nan_becomes_the_background(darkest, background):
    image = sitk.GetImageFromArray(np.array([[np.nan, darkest, 70], [np.inf, -np.inf, 1e300]]))
    assert voxels(read_image(image)).tolist() == [[background, darkest, 70], [70, background, 70]]
    assert np.isnan(voxels(image)[0, 0])


@pytest.mark.parametrize("kept", [0.0, 0.02, 0.6, 0.97])
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("suffix", ["nrrd", "nii", "nii.gz", "mha", "gipl", "gipl.gz"])
def test_a_truncated_file_is_refused_before_its_voxels_are_read(tmp_path, suffix, compress, kept):
    path = save(scan(), tmp_path / f"cut.{suffix}", compress)
    os.truncate(path, int(path.stat().st_size * kept))
    with pytest.raises(InputError, match=r"cut\..*(truncated|empty)"):
        read_grid(path)


@pytest.mark.parametrize("suffix", ["nrrd", "nii.gz", "mha", "gipl.gz"])
def test_damage_inside_a_compressed_file_is_refused(tmp_path, suffix):
    path = save(scan(), tmp_path / f"x.{suffix}", compress=True)
    content = bytearray(path.read_bytes())
    content[-300] ^= 0x55
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_image(path)


@pytest.mark.parametrize(("side", "cause"), [(100_000, "1,000,000,000,000,000 voxels"), (1200, "truncated")])
@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("x.nrrd", "NRRD0004\ntype: double\ndimension: 3\nsizes: {0} {0} {0}\nendian: little\nencoding: raw\n\n0000"),
        ("x.mha", "NDims = 3\nDimSize = {0} {0} {0}\nElementType = MET_DOUBLE\nElementDataFile = LOCAL\n0000"),
    ],
)
def test_a_huge_header_is_refused_without_reading_on(tmp_path, name, header, side, cause):
    (tmp_path / name).write_text(header.format(side))
    with pytest.raises(InputError, match=cause):
        read_grid(tmp_path / name)


def test_a_gzip_file_of_three_bytes_is_truncated(tmp_path):
    (tmp_path / "x.gipl.gz").write_bytes(gzip.compress(b"")[:3])
    with pytest.raises(InputError, match="truncated"):
        read_grid(tmp_path / "x.gipl.gz")


def test_a_huge_nifti_header_is_refused(tmp_path):
    with pytest.raises(InputError, match="the limit is 2,147,483,648"):
        read_grid(write_nifti(tmp_path / "x.nii.gz", scan(), SQUARE, shape=(30_000,) * 3))


def test_what_is_no_image_is_refused_by_name(tmp_path):
    for name in ("notes.txt", "notes.nrrd", "notes.nii.gz", "notes.dcm"):
        (tmp_path / name).write_text("Not an image.")
    for source in (*tmp_path.iterdir(), tmp_path / "missing.nii"):
        with pytest.raises(InputError, match=source.name):
            read_image(source)
    with pytest.raises(InputError, match="The target: is of type ndarray"):
        read_image(scan(), "The target")


@pytest.mark.parametrize("header", ["x.mhd", "x.nhdr"])
@pytest.mark.parametrize(("data", "encoding"), [("5% agar", "ascii"), ("List 1", "ascii"), ("Jörg", "cp1252")])
def test_a_header_finds_its_data_under_any_name(tmp_path, header, data, encoding):
    path = save(scan(), tmp_path / header)
    path.write_bytes(path.read_bytes().replace(b"x.raw", f"{data}.raw".encode(encoding)))
    raw = (tmp_path / "x.raw").rename(tmp_path / f"{data}.raw")
    assert open_image(path).files == (path, raw)
    assert np.array_equal(voxels(read_image(path)), scan())


@pytest.mark.parametrize("header", ["x.mhd", "x.nhdr"])
@pytest.mark.parametrize(
    "edit",
    [
        bytes.rstrip,
        lambda text: codecs.BOM_UTF8 + text,
        lambda text: text.replace(b"\n", b" \r\n"),
        lambda text: text.replace(b"\n", b"\n  \n", 3),
    ],
    ids=["no last line feed", "byte-order mark", "spaces at line ends", "lines of spaces"],
)
def test_a_header_reads_as_an_editor_leaves_it(tmp_path, header, edit):
    path = save(scan(), tmp_path / header)
    path.write_bytes(edit(path.read_bytes()))
    read = read_image(path)
    assert np.array_equal(voxels(read), scan()) and Grid.of(read).matches(Grid.of(image_of(scan())))


def test_the_fields_after_a_renamed_data_file_are_kept(tmp_path):
    path = save(scan(), tmp_path / "x.nhdr")
    (tmp_path / "X.NHDR").write_bytes(path.read_bytes().rstrip() + b"\nSegment0_Name:=Liver\n")
    assert open_image(tmp_path / "X.NHDR").header == {"Segment0_Name": "Liver"}


def test_threads_take_turns_in_itk(tmp_path, monkeypatch):
    """Side by side, they crash the process on MINC files and on damaged NRRD headers."""
    inside, crowds = [], []

    def watched(call):
        def slow(*arguments):
            inside.append(call)
            time.sleep(0.002)
            crowds.append(len(inside))
            try:
                return call(*arguments)
            finally:
                inside.pop()

        return slow

    def use(number):
        write_image(read_image(minc), tmp_path / f"{number}.mha")
        with pytest.raises(InputError, match="dunno"):
            read_image(damaged)
        return voxels(read_image(tmp_path / f"{number}.mha"))

    minc, damaged = save(scan(), tmp_path / "x.mnc"), save(scan(), tmp_path / "x.nrrd")
    damaged.write_bytes(damaged.read_bytes().replace(b"kinds: domain", b"kinds: dunno"))
    reader, writer = sitk.ImageFileReader, sitk.ImageFileWriter
    for kind, name in ((reader, "ReadImageInformation"), (reader, "Execute"), (writer, "Execute")):
        monkeypatch.setattr(kind, name, watched(getattr(kind, name)))
    with ThreadPoolExecutor(4) as threads:
        assert all(np.array_equal(read, scan()) for read in threads.map(use, range(8)))
    assert set(crowds) == {1}


def test_itks_reason_is_never_success():
    error = RuntimeError("x.cxx:9:\nITK ERROR: MetaImageIO(0x5): File cannot be read.\nReason: Success\n")
    assert itk_reason(error) == "File cannot be read"


@pytest.mark.parametrize(
    "sform", [[[1, 0, 0, 5], [0, 0, 1, 6], [0, 2, 0, 7]], [[1, 0.4, 0, 5], [0, 2, 0, 6], [0, 0, 1, 0]]]
)
def test_a_coronal_or_sheared_2d_nifti_keeps_its_place(tmp_path, sform):
    write_image(read_image(write_nifti(tmp_path / "x.nii", scan()[0], np.array(sform))), tmp_path / "y.nii")
    assert read_sform(tmp_path / "y.nii") == pytest.approx(np.array(sform), abs=1e-5)
    assert np.array_equal(voxels(read_image(tmp_path / "y.nii")).squeeze(), scan()[0])


@pytest.mark.parametrize("words", ["ITK ERROR: Failed to allocate memory for image.", "std::bad_alloc"])
def test_a_lack_of_memory_is_not_blamed_on_the_file(tmp_path, monkeypatch, words):
    def fail(*_, **__):
        raise RuntimeError(words)

    path = save(scan(), tmp_path / "x.nrrd")
    for name, use in (("ReadImage", read_image), ("WriteImage", lambda path: write_image(image_of(scan()), path))):
        monkeypatch.setattr(sitk, name, fail)
        with pytest.raises(MemoryError):
            use(path)


if sys.platform == "linux":  # The others allow only Unicode in names.

    def test_a_name_in_another_encoding_works(tmp_path):
        path = tmp_path / os.fsdecode(b"J\xf6rg") / "x.nrrd"
        write_image(image_of(scan()), path)
        assert np.array_equal(voxels(read_image(path)), scan())


def test_real_scans_read_as_in_itk(data):
    names = "files/itksnap/MRIcrop-orig.gipl.gz", "files/slicerio/CTChest4.nrrd"
    for path in (
        *(data / name for name in names),
        *(min((data / n / "atlases/images").iterdir()) for n in ("mouse", "hippocampus")),
    ):
        ours, theirs = read_image(path), sitk.ReadImage(path, sitk.sitkFloat32)
        assert np.array_equal(voxels(ours), voxels(theirs)) and Grid.of(ours).matches(Grid.of(theirs))
