"""Structures that overlap: each combination of them is one internal label, and is taken apart again at the end."""

import SimpleITK as sitk

from atlasfusion.io.label_maps import LabelMap
from atlasfusion.library.library import Library


def separate(labels: sitk.Image, library: Library) -> LabelMap:
    """The user's structures, each whole, from a label map with the library's values."""
    return LabelMap(labels, library.named_structures)
