"""How to segment, whatever the target: checked once, before any long work."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from atlasfusion.fusion.run import Fused, check_needs, fuse_warped
from atlasfusion.fusion.table import DEFAULT_METHOD, METHODS, Parameter, resolve
from atlasfusion.io.formats import FilePath
from atlasfusion.io.library import Library
from atlasfusion.parallel import Pool
from atlasfusion.progress import Progress
from atlasfusion.registration.cache import Cache
from atlasfusion.registration.parameter_files import preset_from_files
from atlasfusion.registration.presets import Preset, Refinement, preset_named
from atlasfusion.registration.register import check_preset
from atlasfusion.registration.registered import Registered
from atlasfusion.training.model import AUTO, Model
from atlasfusion.training.storage import find_model

_BEST = Parameter("best", int, None, "how many atlases to keep", minimum=1)


@dataclass(frozen=True, eq=False)
class Plan:
    """`method` and `settings` are as the user gave them. `warnings` hold for every target.

    `model` is the library's, if it is trained and that holds for this registration.
    """

    library: Library
    method: str
    settings: Mapping[str, Any]
    preset: Preset
    best: int | None
    posteriors: bool
    cache: Cache
    model: Model | None = None
    warnings: Sequence[str] = ()

    @classmethod
    def checked(
        cls,
        library: Library,
        method: str,
        settings: Mapping[str, Any],
        registration: FilePath | Sequence[FilePath],
        best: int | None,
        posteriors: bool,
        cache: FilePath | None,
    ) -> "Plan":
        """Refuse, before any long work, what cannot run."""
        plan = cls(
            library, method, settings, find_preset(registration), _BEST.parse(best), posteriors, Cache.open(cache)
        )
        method, settings = plan.untrained_fusion()
        check_method(method, settings, posteriors)
        model, warnings = find_model(library)
        if model and not isinstance(plan.preset.deformation, Refinement):
            model = None
            warnings = [
                f"The library's training does not hold for the registration {plan.preset.name}, and is not used."
            ]
        if model and plan.method == AUTO and plan.settings:
            warnings = [f"Parameters were given, so {method} runs with them instead of what training chose."]
        return replace(plan, model=model, warnings=[*library.warnings, *warnings])

    @property
    def model_fingerprint(self) -> str:
        return self.model.fingerprint if self.model else ""

    def untrained_fusion(self) -> tuple[str, dict[str, Any]]:
        """The method, with "auto" as the best general one, and all its parameters."""
        general = DEFAULT_METHOD if self.preset.name != "multimodal" else "majority"
        method = general if self.method == AUTO else self.method
        return method, resolve(method, self.settings)


def find_preset(registration: FilePath | Sequence[FilePath]) -> Preset:
    if isinstance(registration, str) and not registration.lower().endswith(".txt"):
        preset = preset_named(registration)
    else:
        preset = preset_from_files([registration] if isinstance(registration, str | os.PathLike) else registration)
    check_preset(preset)
    return preset


def check_method(method: str, settings: Mapping[str, Any], posteriors: bool) -> None:
    if METHODS[method].needs_registration:
        from atlasfusion.workflows.coupled import check_coupled

        check_coupled(settings, posteriors)
    else:
        check_needs(method, settings, has_images=True, has_transforms=True, posteriors=posteriors)


def fuse_registered(registered: Registered, plan: Plan, pool: Pool, progress: Progress) -> tuple[Registered, Fused]:
    """By the plan's untrained method, which may register the atlases anew."""
    method, settings = plan.untrained_fusion()
    progress.report("Fusing labels", method)
    if METHODS[method].needs_registration:
        from atlasfusion.workflows.coupled import fuse_coupled

        return fuse_coupled(registered, plan.library, settings, plan.posteriors, plan.cache, pool, progress)
    warped = registered.for_fusion()
    return registered, fuse_warped(
        warped, method, settings, posteriors=plan.posteriors, jobs=pool.jobs, progress=progress
    )
