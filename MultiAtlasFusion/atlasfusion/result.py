"""What `segment` and `fuse` return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import SimpleITK as sitk

from atlasfusion import __version__
from atlasfusion.errors import InputError
from atlasfusion.fusion.posteriors import Posteriors
from atlasfusion.grid import Box
from atlasfusion.io.formats import FilePath
from atlasfusion.structures import Structure


@dataclass(eq=False)
class Result:
    """`labels` lies on the target's grid, and `structures` names its values.

    `record` says how it was made, and is saved with it. `details` is what the method reports, such as STAPLE's
    confusion matrices. `box` is the part of the grid that was fused, if not all; outside is background.
    `estimates` is each structure's estimated Dice, where the library is trained.
    """

    labels: sitk.Image
    structures: dict[int, Structure]
    record: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    posteriors: Posteriors | None = field(default=None, repr=False)
    box: Box | None = None
    estimates: dict[int, float] = field(default_factory=dict)

    def posterior(self, label: int) -> sitk.Image:
        """The probability of `label` at each voxel; 0 is the background. Needs `posteriors=True`."""
        check_labels([label], self.structures)
        return self._image(self._kept_posteriors().dense(label), outside=float(label == 0))

    def uncertainty(self) -> sitk.Image:
        """The second highest posterior over the highest: 0 is certain, 1 a tie. Needs `posteriors=True`."""
        return self._image(self._kept_posteriors().uncertainty(), outside=0.0)

    def save(self, path: FilePath) -> None:
        """Write the labels, their names and the record. The extension picks the format."""
        from atlasfusion.io.labels import write_labels

        write_labels(self.labels, Path(path), self.structures, self.record)

    def _kept_posteriors(self) -> Posteriors:
        if self.posteriors is None:
            raise InputError("posteriors", "they were not kept", "Run again with posteriors=True")
        return self.posteriors

    def _image(self, values: np.ndarray, outside: float) -> sitk.Image:
        if self.box is not None:
            whole = np.full(self.labels.GetSize()[::-1], outside, np.float32)
            whole[self.box] = values
            values = whole
        image = sitk.GetImageFromArray(values, isVector=False)
        image.CopyInformation(self.labels)
        return image


def check_labels(labels: Sequence[int], structures: Mapping[int, Structure]) -> None:
    """Refuse labels that are neither the background nor one of `structures`."""
    for label in labels:
        if label != 0 and label not in structures:
            known = ", ".join(map(str, [0, *structures]))
            raise InputError(f"label {label}", "the atlases have no such label", f"Choose from {known}")


def make_record(method: str, settings: Mapping[str, Any], atlas_names: Sequence[str], **more: Any) -> dict[str, Any]:
    """How a result was made, as JSON-ready data."""
    versions = {
        "atlasfusion": __version__,
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "SimpleITK": sitk.__version__,
    }
    return {"method": method, "settings": dict(settings), "atlases": list(atlas_names), **more, "versions": versions}
