"""PNG: a 2-D scan or its labels, or one slice of a folder."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from atlasfusion.io.image_file import ImageFile, color_error
from atlasfusion.io.itk import open_with_itk

_COLOR_TYPE, _PALETTE = 25, b"\3"


def open_png(path: Path) -> ImageFile:
    """Open a grey PNG, or one with a palette, whose indices are then its values: labels are often saved so."""

    def indices() -> np.ndarray:
        from PIL import PngImagePlugin

        try:
            with PngImagePlugin.PngImageFile(path) as picture:
                return np.array(picture)
        except (SyntaxError, ValueError) as error:  # Pillow's words for a damaged file.
            raise EOFError from error

    file = open_with_itk(path, "PNGImageIO")
    with path.open("rb") as content:
        if content.read(_COLOR_TYPE + 1)[_COLOR_TYPE:] == _PALETTE:
            file = replace(file, layers=1, _read=indices)
    if file.layers > 1:
        raise color_error(path)
    return file.without_spacing() if set(file.geometry.spacing) == {1.0} else file
