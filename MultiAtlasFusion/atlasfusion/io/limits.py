"""The largest input that is accepted. Anything larger is far more likely a damaged file than a real one."""

MAX_VOXELS = 2**31  # In one file, layers included: 1290 a side.
MAX_STRUCTURES = 10_000
MAX_LABEL_VALUE = 2**31 - 1  # Slicer keeps label values in a signed 32-bit integer.
MAX_ATLASES = 10_000
MAX_TABLE_BYTES = 32 * 2**20
MAX_TABLE_ROWS = 200_000
