"""An atlas library."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import SimpleITK as sitk

from atlasfusion.grid import Grid
from atlasfusion.io.images import Source, is_image_file, read_image, stem
from atlasfusion.io.labelmaps import place_on, read_labels
from atlasfusion.structures import Structure, describe


@dataclass(frozen=True, eq=False)
class Atlas:
    name: str
    image: Source
    labels: Source

    def load(self) -> tuple[sitk.Image, sitk.Image]:
        image = read_image(self.image)
        return image, place_on(read_labels(self.labels).image, Grid.of(image))

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(Path(one) for one in (self.image, self.labels) if not isinstance(one, sitk.Image))

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(b"".join(sitk.GetArrayFromImage(one).tobytes() for one in self.load())).hexdigest()


@dataclass(frozen=True, eq=False)
class Library:
    atlases: list[Atlas]
    structures: dict[int, Structure]
    root: Path | None
    warnings: list[str]


def open_library(source: Any, *, names: Any = None, trust_image_geometry: bool = False, exclude: Any = ()) -> Library:
    if isinstance(source, Library):
        return source
    root = Path(source) if isinstance(source, str | Path) else None
    if root:
        scans = sorted(filter(is_image_file, (root / "images").iterdir()))
        atlases = [Atlas(stem(path), path, root / "labels" / path.name) for path in scans]
    else:
        atlases = [Atlas(f"atlas {number}", *pair) for number, pair in enumerate(source, 1)]
    atlases = [atlas for atlas in atlases if atlas.name not in exclude]
    return Library(atlases, describe([v for one in atlases for v in read_labels(one.labels).legend()], {}), root, [])
