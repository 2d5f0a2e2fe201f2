"""The table of structures that commands print."""

from collections.abc import Mapping, Sequence
from typing import Any

from atlasfusion.cli.console import format_table

_COLUMNS = {
    "label": ("Label", "{}"),
    "name": ("Structure", "{}"),
    "dice": ("Dice", "{:.3f}"),
    "estimated_dice": ("Estimated Dice", "{:.2f}"),
    "masd_mm": ("MASD mm", "{:.3f}"),
    "hd95_mm": ("HD95 mm", "{:.2f}"),
    "volume_mm3": ("Volume mm3", "{:.1f}"),
    "reference_volume_mm3": ("Reference mm3", "{:.1f}"),
    "volume_error_percent": ("Error %", "{:+.1f}"),
    "regions": ("Regions", "{}"),
}
_SMALL_MM3 = 10  # As in a mouse, where one decimal would hide a fifth of a volume.


def structure_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """One line a structure. A column that no row has is left out, and what is undefined shows as a dash."""
    if not rows:
        return "No structures."
    keys = [key for key in _COLUMNS if any(key in row for row in rows)]
    formats = {key: _COLUMNS[key][1] for key in keys}
    if any(0 < row.get("volume_mm3", 0) < _SMALL_MM3 for row in rows):
        formats |= {"volume_mm3": "{:.3f}", "reference_volume_mm3": "{:.3f}"}
    cells = [["-" if row.get(key) is None else formats[key].format(row[key]) for key in keys] for row in rows]
    text_columns = [index for index, key in enumerate(keys) if key == "name"]
    return format_table([_COLUMNS[key][0] for key in keys], cells, text_columns)
