import subprocess
import sys

CHILD = """
import os, sys
from assayline.core.background import stop_event

stop = stop_event(supervised=True)
print(stop.wait(0.3), flush=True)
stop.wait(60)
print(stop.is_set(), os.read(0, 9))
"""


def run_child(last_words):
    with subprocess.Popen([sys.executable, "-c", CHILD], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        assert child.stdout.readline().strip() == b"False"
        return child.communicate(last_words, timeout=90)[0].strip()


def test_child_stops_when_its_parent_closes_the_pipe():
    assert run_child(b"") == b"True b''"


def test_no_thread_reads_standard_input():
    """On Windows, a waiting read would hang the loading of SciPy. Such a read would have taken this byte."""
    assert run_child(b"x") == b"True b'x'"
