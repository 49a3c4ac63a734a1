"""What the processes beside the server have in common."""

import os
import signal
import sys
import threading


def _stop_with_parent(stop: threading.Event) -> None:
    os.read(sys.stdin.fileno(), 1)  # Returns when the parent closes the pipe, or is killed.
    stop.set()


def stop_event(supervised: bool) -> threading.Event:
    """Set when this process is to end. It also lets measurements go first, without being starved by them."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    if supervised:
        threading.Thread(target=_stop_with_parent, args=(stop,), daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(10)
    return stop
