"""The errors that a user sees. Each names its subject, the cause and the remedy."""

from importlib import import_module
from types import ModuleType


class ExplainedError(Exception):
    """`subject` is the file or setting at fault; `cause` and `remedy` are sentences without a full stop."""

    def __init__(self, subject: object, cause: str, remedy: str) -> None:
        super().__init__(str(subject), cause, remedy)
        self.subject, self.cause, self.remedy = str(subject), cause, remedy

    def __str__(self) -> str:
        return f"{self.subject}: {self.cause.rstrip('.')}. {self.remedy.rstrip('.')}."


class InputError(ExplainedError, ValueError):
    """Input that the user can mend. The command line exits with 2."""


class RunError(ExplainedError, RuntimeError):
    """The input was sound, yet the work failed. The command line exits with 1."""


def import_extra(module: str, package: str, purpose: str) -> ModuleType:
    """Import a package that Slicer does not bundle, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        remedy = f'Run pip install "{package}", or in Slicer press "Install extras" under Advanced'
        raise InputError(purpose, f"needs the package {package}, which is not installed", remedy) from error
