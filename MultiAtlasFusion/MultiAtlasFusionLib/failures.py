"""Whatever goes wrong in a job, as the two errors that the logic promises, in words that hold in Slicer."""

from pathlib import Path

from atlasfusion.failures import EXIT_BAD_INPUT, explain, is_out_of_memory
from atlasfusion.filesystem import is_full
from slicer.i18n import tr as _

from atlasfusion.errors import ExplainedError, InputError, RunError
from atlasfusion.io.atomic import WRITE_REMEDY


class _Worded(ExplainedError):
    """An error that the engine has already put into words."""

    def __init__(self, message: str) -> None:
        super().__init__("", message, "")

    def __str__(self) -> str:
        return self.cause


class _WordedInputError(_Worded, InputError):
    pass


class _WordedRunError(_Worded, RunError):
    pass


def engineError(message: str, exitCode: int) -> ExplainedError:
    message = message.replace("Run again with --debug, and report what it prints", _("Please report what the log says"))
    return (_WordedInputError if exitCode == EXIT_BAD_INPUT else _WordedRunError)(message)


def inWords(error: Exception) -> ExplainedError:
    return error if isinstance(error, ExplainedError) else engineError(*explain(error))


def jobError(error: Exception, workspace: Path) -> Exception:
    """What to raise for an error in a job's temporary folder. A programming error stays as it is."""
    if not isinstance(error, ExplainedError | OSError) and not is_out_of_memory(error):
        return error
    couldNotWrite = isinstance(error, OSError) or WRITE_REMEDY in str(error)
    # With no room for its log, the engine cannot even say what stopped it.
    if (couldNotWrite and workspace.name in str(error)) or (workspace.is_dir() and is_full(workspace)):
        remedy = _("Free some space, or choose another under Edit > Application Settings > Modules")
        return InputError(workspace.parent, _("Slicer's temporary directory is full or read-only"), remedy)
    return inWords(error)
