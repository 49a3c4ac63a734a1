"""Start-up code that the background processes share: the job worker and the delivery process."""

import os
import signal
import sys
import threading
import time

_POLL_SECONDS = 0.1

if sys.platform == "win32":
    import _winapi
    import ctypes
    import msvcrt

    _STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGBREAK)

    def _has_ended(pipe: int) -> bool:
        try:
            return _winapi.PeekNamedPipe(msvcrt.get_osfhandle(pipe))[0] != 0
        except OSError:
            return True

    def _lower_priority() -> None:
        process = ctypes.c_void_p(_winapi.GetCurrentProcess())
        ctypes.windll.kernel32.SetPriorityClass(process, _winapi.BELOW_NORMAL_PRIORITY_CLASS)

else:
    import select

    _STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

    def _has_ended(pipe: int) -> bool:
        return bool(select.select([pipe], [], [], 0)[0])

    def _lower_priority() -> None:
        os.nice(10)


def _stop_with_parent(stop: threading.Event) -> None:
    """Set `stop` when the parent closes standard input, or is killed.

    The pipe is polled, and never read. On Windows, a read that waits makes every other use of the pipe wait too, and
    the Fortran libraries of NumPy and SciPy examine the standard streams when they load.
    """
    while not _has_ended(sys.stdin.fileno()):
        time.sleep(_POLL_SECONDS)
    stop.set()


def stop_event(supervised: bool) -> threading.Event:
    """Return an event that is set on SIGINT or SIGTERM or, if `supervised`, when the parent process goes away.

    This also lowers the process's priority, so that measurements go first but cannot starve it.
    """
    stop = threading.Event()
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: stop.set())
    _lower_priority()
    if supervised:
        threading.Thread(target=_stop_with_parent, args=(stop,), daemon=True).start()
    return stop
