"""Settings of Python and of the C library, for a process that decides measurements."""

import ctypes
import gc
import platform
import sys

from assayline.core.size_limits import MEGABYTE

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    """Tune this process for deciding many measurements. Call it once the libraries are loaded."""
    gc.freeze()  # Otherwise requests wait while each full collection scans all that the libraries have loaded.
    gc.set_threshold(20_000)  # A batch makes thousands of short-lived objects, and none is in a reference cycle.
    sys.setswitchinterval(0.0005)  # The database idles while the thread that feeds it waits for Python's global lock.
    if platform.libc_ver()[0] == "glibc":
        # By default, glibc gives a batch's arrays back to the kernel, and fetching them again takes a third of the time
        # of the next batch. Blocks above the second size, such as a very large body, are still given back at once.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 24 * MEGABYTE)
        mallopt(_M_MMAP_THRESHOLD, 4 * MEGABYTE)
