"""NIfTI and Analyze, where ITK falls short: it fills a truncated file up with zeros, and drops a sheared sform."""

import gzip
import math
import struct
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.io.damage import check_length, open_data, truncated
from atlasfusion.io.formats import extension, sibling, stem
from atlasfusion.io.image_file import Geometry, ImageFile, check_size
from atlasfusion.io.itk import read_header_bytes, write_with_itk

HEADER_BYTES = 348
_TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4", 1024: "i8", 1280: "u8"}
_COMPONENTS = {32: 2, 1792: 2, 128: 3, 2304: 4}  # Complex and colour.
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # By unit code: metres and microns.
_RAS_TO_LPS = np.array([[-1.0], [-1.0], [1.0]])
_SFORM_CODE, _SFORM = 254, 280
# ITK takes an sform only when it is orthogonal to 1e-4; anything near that is ours to handle.
_SHEAR_TOLERANCE = 2e-5
_CHUNK_BYTES = 2**24


def is_sheared(axes: np.ndarray) -> bool:
    directions = axes / np.linalg.norm(axes, axis=0)
    return bool(np.abs(directions.T @ directions - np.eye(len(axes))).max() > _SHEAR_TOLERANCE)


@dataclass(frozen=True)
class NiftiFile:
    header_path: Path
    data_path: Path
    header: bytes
    byte_order: str

    @classmethod
    def open(cls, path: Path) -> "NiftiFile":
        header_path = data_path = path
        if not extension(path).startswith(".nii"):
            halves = [sibling(path, stem(path) + end, f"{stem(path)}{end}.gz") for end in (".hdr", ".img")]
            if halves[0] is None or halves[1] is None:
                raise InputError(path, "is one half of a .hdr and .img pair", "Put the other half beside it")
            header_path, data_path = halves[0], halves[1]
        with open_data(header_path) as file:
            header = file.read(HEADER_BYTES)
        for byte_order in "<>":
            if header[:4] == struct.pack(f"{byte_order}i", 540):
                raise InputError(path, "is NIfTI-2, which Slicer cannot read", "Save it as NIfTI-1 or NRRD")
            if len(header) == HEADER_BYTES and header[:4] == struct.pack(f"{byte_order}i", HEADER_BYTES):
                return cls(header_path, data_path, header, byte_order)
        raise truncated(path)

    def _field(self, layout: str, offset: int) -> tuple:
        return struct.unpack_from(self.byte_order + layout, self.header, offset)

    @property
    def _is_analyze(self) -> bool:
        return self.header[344:347] not in (b"n+1", b"ni1")

    @property
    def size(self) -> tuple[int, ...]:
        """Voxels along x, y, z and any further axes."""
        count, *sizes = self._field("8h", 40)
        if not 1 <= count <= 7 or min(sizes[: min(count, 2)]) < 1:
            raise truncated(self.header_path)
        return tuple(max(size, 1) for size in sizes[:count])

    @property
    def components(self) -> int:
        return _COMPONENTS.get(self._field("h", 70)[0], 1)

    @property
    def _dtype(self) -> np.dtype:
        code = self._field("h", 70)[0]
        if code not in _TYPES:
            raise InputError(self.header_path, f"has the unusual voxel type {code}", "Save it as integers or floats")
        return np.dtype(self.byte_order + _TYPES[code])

    @property
    def _offset(self) -> int:
        offset = self._field("f", 108)[0]
        if not abs(offset) < 2**31:
            raise truncated(self.header_path)
        return max(int(offset), HEADER_BYTES + 4 if self.data_path == self.header_path else 0)

    @property
    def _scaling(self) -> tuple[float, float] | None:
        """The slope and the intercept, unless they change nothing."""
        slope, intercept = self._field("2f", 112)
        intercept = intercept if math.isfinite(intercept) else 0.0
        if self._is_analyze or not math.isfinite(slope) or slope == 0 or (slope, intercept) == (1, 0):
            return None
        return slope, intercept

    @property
    def step(self) -> float:
        """The distance between neighbouring values of scaled integers; else 0."""
        is_integer = _TYPES.get(self._field("h", 70)[0], "f")[0] != "f"
        return abs(self._scaling[0]) if self._scaling and is_integer else 0.0

    def check_complete(self) -> None:
        check_length(self.data_path, self._offset + math.prod(self.size) * self._dtype.itemsize)

    def voxels(self) -> np.ndarray:
        """The values in file order, scaled as the header says."""
        values = np.empty(math.prod(self.size), self._dtype)
        buffer = values.view(np.uint8)
        with open_data(self.data_path) as file:
            file.seek(self._offset)
            for start in range(0, buffer.size, _CHUNK_BYTES):
                part = buffer[start : start + _CHUNK_BYTES]
                if file.readinto(part) < part.size:  # type: ignore[attr-defined]
                    raise truncated(self.data_path)
            file.read(1)  # At its end gzip compares the checksum.
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if self._scaling is None:
            return values
        slope, intercept = self._scaling
        return values * np.float64(slope) + intercept

    def geometry_header(self, shape: tuple[int, ...]) -> bytes:
        """The header of a .nii or .hdr for an array of `shape` with this geometry, and nothing else in common."""
        header, size = bytearray(HEADER_BYTES + 4), shape[::-1]
        for start, stop in ((0, 4), (76, 92), (123, 124), (252, 328), (344, 348)):
            header[start:stop] = self.header[start:stop]
        struct.pack_into(f"{self.byte_order}8h", header, 40, len(size), *size, *[1] * (7 - len(size)))
        struct.pack_into(f"{self.byte_order}2h", header, 70, 2, 8)
        return bytes(header)

    def sheared_sform(self) -> np.ndarray | None:
        """The 3 × 4 matrix from (x, y, z, 1) to LPS millimetres, if it is sheared and is the scanner's geometry."""
        qform_code, sform_code = self._field("2h", 252)
        if self._is_analyze or sform_code <= 0:
            return None
        sform = np.reshape(self._field("12f", _SFORM), (3, 4))
        if not np.isfinite(sform).all() or np.linalg.det(sform[:, :3]) == 0 or not is_sheared(sform[:, :3]):
            return None
        # An sform that leads elsewhere than the qform is a registration to a template. Slicer shows the qform then.
        if qform_code > 0 and math.dist(sform[:, 3], self._field("3f", 268)) > np.abs(sform[:, :3]).max():
            return None
        return sform * _RAS_TO_LPS * _MILLIMETRES.get(self.header[123] & 7, 1.0)


def set_sform(path: Path, matrix: np.ndarray) -> None:
    """Put a sheared 3 × 4 matrix (LPS) into a file that ITK wrote. The qform stays its nearest rigid neighbour."""
    with open_data(path) as file:
        content = bytearray(file.read())
    struct.pack_into("=h", content, _SFORM_CODE, 1)
    struct.pack_into("=12f", content, _SFORM, *(matrix * _RAS_TO_LPS).ravel())
    path.write_bytes(gzip.compress(content, 2, mtime=0) if path.suffix == ".gz" else content)


def open_nifti(path: Path) -> ImageFile:
    file = NiftiFile.open(path)
    check_size(path, file.size)
    shape = file.size[:3][::-1]
    if (sform := file.sheared_sform()) is not None:
        geometry = Geometry.of_axes(sform[: len(shape), : len(shape)], sform[: len(shape), 3])
    else:
        geometry = _nifti_geometry(file.geometry_header(shape))
        if len(shape) == 2 and not geometry.is_possible:
            shape = (1, *shape)  # A coronal or sagittal slice, which two axes cannot place.
            geometry = _nifti_geometry(file.geometry_header(shape))
    if file.components == 1:
        file.check_complete()
    files = tuple(dict.fromkeys((file.header_path, file.data_path)))
    layers = math.prod(file.size[3:]) * file.components
    return ImageFile(str(path), shape, geometry, layers, {}, files, file.voxels, file.step)


@lru_cache(maxsize=1024)
def _nifti_geometry(header: bytes) -> Geometry:
    """ITK chooses between the qform and the sform, so that the scan lies where Slicer shows it.

    Asking it takes longer than reading small labels, and a scan and its labels mostly share the answer.
    """
    return Geometry.of_itk(read_header_bytes(header, ".nii" if header[344:347] == b"n+1" else ".hdr", "NiftiImageIO"))


def write_nifti(image: sitk.Image, path: Path, compress: bool, like: ImageFile | None) -> None:
    ndim = image.GetDimension()
    direction = np.reshape(image.GetDirection(), (ndim, ndim))
    sform = None
    if is_sheared(direction):
        sform = np.eye(3, 4)
        sform[:ndim, :ndim], sform[:ndim, 3] = direction * image.GetSpacing(), image.GetOrigin()
        left, _, right = np.linalg.svd(direction)
        image = sitk.Image(image)
        image.SetDirection((left @ right).ravel().tolist())
    write_with_itk(image, path, compress)
    if sform is not None:
        set_sform(path, sform)
