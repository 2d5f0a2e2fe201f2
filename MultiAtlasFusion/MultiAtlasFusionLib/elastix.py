"""What the SlicerElastix extension supplies: the program, its environment and its presets."""

import json
import logging
import os
from pathlib import Path
from typing import Any

from slicer.i18n import tr as _


def elastixVariables() -> dict[str, str]:
    """The variables that lead the engine to SlicerElastix's program; none where it is missing."""
    logic = _elastixLogic()
    if logic is None:
        return {}
    try:
        program = Path(logic.getElastixBinDir()) / logic.elastixFilename
    except ValueError:
        return {}
    if not program.is_file():  # SlicerElastix does not check the user's custom path.
        return {}
    changed = {name: value for name, value in logic.getElastixEnv().items() if os.environ.get(name) != value}
    return {"ATLASFUSION_ELASTIX": str(program), "ATLASFUSION_ELASTIX_ENV": json.dumps(changed)}


def elastixAdvice() -> str:
    """How to get elastix, or nothing when it is there."""
    if elastixVariables():
        return ""
    if _elastixLogic() is None:
        return _(
            "SlicerElastix is not installed. Get it from View > Extensions Manager, then restart Slicer. "
            "Until then a simpler registration may stand in."
        )
    return _(
        "SlicerElastix cannot find elastix. Clear or correct the custom elastix path in its module, or reinstall it. "
        "Until then a simpler registration may stand in."
    )


def elastixPresets() -> dict[str, Any]:
    """SlicerElastix's presets by their ID."""
    logic = _elastixLogic()
    try:
        return {preset.getID(): preset for preset in logic.getRegistrationPresets()} if logic else {}
    except Exception:  # One damaged preset of the user's makes it raise, and none is needed for a run.
        logging.getLogger(__name__).exception("SlicerElastix could not list its presets")
        return {}


def _elastixLogic() -> Any:
    try:
        import Elastix
    except ImportError:
        return None
    return Elastix.ElastixLogic()
