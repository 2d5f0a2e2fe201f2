"""Ending with the parent process, which holds the other end of standard input."""

import _thread
import os
import signal
import sys
import threading
import time

_GRACE_SECONDS = 1.5


def interrupt_when_stdin_closes() -> None:
    # A process started in the background inherits an ignored SIGINT, which would swallow the interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=_watch, daemon=True).start()


def _watch() -> None:
    _wait_for_end_of_input()
    if sys.platform == "win32":
        _thread.interrupt_main()
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    # A long library call cannot be interrupted. Outputs are written atomically, so leaving at once loses nothing.
    time.sleep(_GRACE_SECONDS)
    os._exit(130)


def _wait_for_end_of_input() -> None:
    if sys.platform == "win32":
        # A blocking read would hold the pipe's lock, on which loading a DLL then waits for ever.
        import _winapi
        import msvcrt

        try:
            while True:
                waiting, _ = _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0), 0)
                if waiting:  # A pipe with unread bytes never counts as closed.
                    os.read(0, waiting)
                time.sleep(0.1)
        except OSError:
            return
    while os.read(0, 1024):
        pass
