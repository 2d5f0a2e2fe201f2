"""Any error as a message for the user, and as an exit code."""

import errno

from atlasfusion.errors import ExplainedError, InputError

EXIT_FAILED, EXIT_BAD_INPUT = 1, 2
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_ACCESS = (errno.EACCES, errno.EPERM, errno.EROFS)


def explain(error: Exception) -> tuple[str, int]:
    if isinstance(error, ExplainedError):
        return str(error), EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED
    if isinstance(error, MemoryError) or "Failed to allocate memory" in str(error):  # The latter is ITK's way.
        return "The memory ran out. Use fewer --jobs, fewer atlases (--best) or a --region.", EXIT_FAILED
    if isinstance(error, OSError) and error.errno in (*_NO_ROOM, *_NO_ACCESS):
        remedy = "Free some space" if error.errno in _NO_ROOM else "Allow access to it"
        return f"{error.filename or 'The disk'}: {error.strerror}. {remedy}, or choose another folder.", EXIT_BAD_INPUT
    message = f"Unexpected {type(error).__name__}: {error}. Run again with --debug, and report what it prints."
    return message, EXIT_FAILED
