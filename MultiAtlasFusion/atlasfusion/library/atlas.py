"""One atlas: a scan and its labels, read when they are needed."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from atlasfusion.errors import InputError
from atlasfusion.grid import Grid
from atlasfusion.io.images import Source, read_image, subject_of
from atlasfusion.io.label_maps import label_type, place_on, relabel
from atlasfusion.io.labels import read_labels


@dataclass(frozen=True, eq=False)
class Atlas:
    """`grid` is the scan's. `values` maps each value of its labels to the library's, whose largest is `largest_value`.

    With `takes_image_geometry` the labels lie on the scan voxel for voxel, whatever their header says.
    """

    name: str
    image: Source
    labels: Source
    files: tuple[Path, ...]
    grid: Grid
    values: dict[int, int]
    largest_value: int
    takes_image_geometry: bool = False
    subject: str = ""
    untraced: frozenset[int] = frozenset()
    out_of_view: frozenset[int] = frozenset()

    def load_unlabelled(self) -> np.ndarray | None:
        """True on `grid` where nobody labelled; None if the labels are complete."""
        return None

    def load(self) -> tuple[sitk.Image, sitk.Image]:
        """The scan as floats, and the labels on its grid with the library's values."""
        return read_image(self.image, f"The scan of {self.name}"), self.load_labels()

    def load_labels(self) -> sitk.Image:
        own = read_labels(self.labels, f"The labels of {self.name}")
        if own.legend().keys() != self.values.keys():
            raise InputError(subject_of(self.labels, self.name), "has changed since the run began", "Start it again")
        labels, dtype = sitk.GetArrayViewFromImage(own.image), label_type(self.largest_value)
        same = all(old == new for old, new in self.values.items())
        labels = labels.astype(dtype, copy=False) if same else relabel(labels, self.values, dtype)
        if self.takes_image_geometry:
            return self.grid.image(labels.reshape(self.grid.shape))
        return place_on(Grid.of(own.image).image(labels), self.grid)

    @cached_property
    def fingerprint(self) -> str:
        """Changes with the content and with the values' meaning, but not with the atlas's name or place."""
        digest = hashlib.sha256(repr((sorted(self.values.items()), self.takes_image_geometry)).encode())
        for path in self.files:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        for source in (self.image, self.labels):
            if isinstance(source, sitk.Image):
                geometry = source.GetSize(), source.GetOrigin(), source.GetSpacing(), source.GetDirection()
                digest.update(repr((source.GetPixelID(), geometry)).encode())
                digest.update(sitk.GetArrayViewFromImage(source).tobytes())
        return digest.hexdigest()
