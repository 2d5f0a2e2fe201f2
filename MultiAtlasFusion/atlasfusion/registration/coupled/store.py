"""A library's forest on disk: trained on first use, and kept as a versioned `.npz` of plain arrays."""

import os
import threading
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from atlasfusion.errors import InputError
from atlasfusion.io.atomic import atomic_path
from atlasfusion.io.library import Library
from atlasfusion.io.models import model_paths, writable_path
from atlasfusion.leftovers import sweep_partials
from atlasfusion.parallel import Pool
from atlasfusion.progress import Progress
from atlasfusion.registration.cache import Cache, digest
from atlasfusion.registration.coupled.features import FEATURES
from atlasfusion.registration.coupled.forest import Forest, train_forest
from atlasfusion.registration.coupled.trees import Trees

FORMAT_VERSION = 1
_KIND = "forest"
_LARGEST_BYTES = 1e9
_DAMAGE = (OSError, EOFError, LookupError, ValueError, TypeError, RuntimeError, MemoryError, zipfile.BadZipFile)

_one_at_a_time = threading.Lock()  # Targets that run side by side wait for one training, rather than each its own.


def forest_of(library: Library, cache: Cache, pool: Pool, progress: Progress) -> Forest:
    """The forest of just these atlases. That of a part of a library, as in leave-one-out, is kept in the cache."""
    key = digest(_KIND, FORMAT_VERSION, sorted(atlas.fingerprint for atlas in library.atlases))
    with _one_at_a_time:
        for path in filter(os.path.isfile, model_paths(library, _KIND)):
            if forest := read_forest(path):
                return forest
            progress.warn(f"The forest {path} is damaged, and was not used.")
        cached = cache.load(key) if library.partial else None
        if cached and (forest := _from_arrays(cached)):
            return forest
        forest = train_forest(library.atlases, cache, pool, progress)
        if library.partial:
            cache.store(key, _to_arrays(forest))
            return forest
        try:
            write_forest(forest, writable_path(library, _KIND))
        except (InputError, OSError) as error:
            progress.warn(f"The forest could not be kept, so the next run trains it again: {error}")
        return forest


def write_forest(forest: Forest, path: Path) -> None:
    sweep_partials(path.parent)
    with atomic_path(path) as temporary:
        np.savez_compressed(temporary, **_to_arrays(forest))  # type: ignore[arg-type]


def read_forest(path: Path) -> Forest | None:
    """None if the file is damaged."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > _LARGEST_BYTES:
                return None
            version = int(archive["format_version"].item())
            if version <= FORMAT_VERSION:
                return _from_arrays(archive) if version == FORMAT_VERSION else None
    except (*_DAMAGE, zlib.error, AttributeError, OverflowError):
        return None
    cause = f"this forest has format {version}, and this release reads up to {FORMAT_VERSION}"
    raise InputError(path, cause, "Update MultiAtlasFusion, or delete the file to train it again")


def _to_arrays(forest: Forest) -> dict[str, np.ndarray]:
    return forest.trees._asdict() | {
        "format_version": np.array(FORMAT_VERSION),
        "labels": forest.labels,
        "atlases": np.array(list(forest.frames)),
        "frames": np.array(list(forest.frames.values())),
        "half_sides": forest.half_sides,
    }


def _from_arrays(arrays: Mapping[str, np.ndarray]) -> Forest | None:
    trees = Trees(*(arrays[name] for name in Trees._fields))
    labels, frames, half_sides = arrays["labels"], arrays["frames"], arrays["half_sides"]
    is_sound = (
        (labels.ndim, labels.dtype.kind, frames.shape[1:], half_sides.shape) == (1, "i", (4, 4), (3,))
        and (np.diff(labels) > 0).all()
        and np.isfinite(np.append(frames, half_sides)).all()
        and np.linalg.det(frames).all()
        and trees.is_sound(FEATURES, len(labels))
    )
    if not is_sound:
        return None
    return Forest(trees, labels, dict(zip(arrays["atlases"].tolist(), frames, strict=True)), half_sides)
