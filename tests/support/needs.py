"""What a test may need from the machine. Without it, the test is skipped; under CI=true it fails."""

import json
import os
import shutil
from pathlib import Path

import pytest

from assayline.core.postgres_builds import build_in
from tests.support.public_data import SHARED

NODE_OPCUA = Path(__file__).with_name("node_opcua")


def lacking(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def shared(name):
    if not (SHARED / name).exists():
        lacking(f"{SHARED / name} is absent: the public data sets are kept beside the repository")
    return SHARED / name


def reference_values(section):
    return json.loads(shared("reference_values.json").read_text())[section]


def program(*names):
    return next(filter(None, map(shutil.which, names)), None) or lacking(f"{names[0]} is not installed")


def debian_postgres():
    """Return the build of Debian's postgresql package."""
    found = filter(None, map(build_in, sorted(Path("/usr/lib/postgresql").glob("*/bin"))))
    return next(found, None) or lacking("Debian's postgresql package is not installed")


def node_with_opcua_client():
    node = program("node", "nodejs")
    if not (NODE_OPCUA / "node_modules" / "node-opcua-client").exists():
        lacking("node-opcua-client is not installed: run `make node-opcua`")
    return node
