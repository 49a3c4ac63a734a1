"""The gateway copies files from an export folder to the spool, and posts them from there to the service.

A file leaves the spool only when the service has stored it, so an outage or a crash loses nothing.
"""

import shlex
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from assayline.client.api import ApiError, Client, Json
from assayline.client.folder import WatchedFolder
from assayline.client.spool import PREVIOUS_TIME, Spool, SpooledFile

POLL_SECONDS = 0.25
"""The folder and the spool are checked this often."""
MAX_PAUSE_SECONDS = 15
"""This is the longest pause between two attempts while posting fails."""
_FIELD_BY_ERROR_CODE = {
    "unknown_sensor": "sensor",
    "wrong_sensor": "sensor",
    "sensor_retired": "sensor",
    "unknown_product": "product",
    "no_product": "product",
    "product_retired": "product",
}
"""Each of these error codes blames the named form field. If a file lacks that field, it blames the sensor's state."""


class PostedFile(NamedTuple):
    """This is the outcome of posting one file. `assayline gateway --json` prints its fields.

    `answer` is the service's answer, or None if the whole file was rejected. `refusal` says why the file, or one of its
    samples, was not stored. It is None if all were stored.
    """

    file: str
    answer: Json | None
    refusal: str | None


def _is_file_specific(error: ApiError, file: SpooledFile, fields: Json) -> bool:
    """Return whether the error concerns only this file, so that the file can be set aside.

    Any other error would hit the next file too, so all files wait until it is fixed. A wrong sensor or product concerns
    only this file if it was spooled with another name than the gateway's current `fields` have. So does a product that
    comes from the sensor's state, because the next file may have been measured under another state.
    """
    if name := _FIELD_BY_ERROR_CODE.get(error.code):
        return not file.fields.get(name) or bool(file.fields[name] != fields.get(name))
    return error.status == 413 or (error.status in (422, 500) and error.code != "unexpected_answer")


def _quoted(argument: str) -> str:
    """Return an argument as it must be typed into this system's shell."""
    return subprocess.list2cmdline([argument]) if sys.platform == "win32" else shlex.quote(argument)


def _refusal(error: ApiError, file: SpooledFile) -> str:
    """Return why a whole file was rejected, with the gateway's own remedy if the sensor's state was the cause."""
    if _FIELD_BY_ERROR_CODE.get(error.code) != "product" or file.fields.get("product"):
        return str(error)
    return (
        f"{error} To say what was running then, use `assayline state --sensor {_quoted(file.fields['sensor'])} "
        f"--product PRODUCT --lot LOT --since {file.fields['measured_at']}`. Then restart with --retry-refused."
    )


def _changeover_warnings(client: Client, file: SpooledFile, answer: Json) -> list[str]:
    """Warn if a file has gained several samples at once, and its sensor's state has changed since its last version.

    All of a file's new samples get its modification time, although some may be from before the changeover.
    """
    added = [each["measurement"] for each in answer["items"] if each["status"] == 201]
    if len(added) > 1 and PREVIOUS_TIME in file.fields:
        with suppress(ApiError):  # The samples are stored, and an older service has no states.
            since = client.state(file.fields["sensor"])["since"]
            if since and datetime.fromisoformat(since) > datetime.fromisoformat(file.fields[PREVIOUS_TIME]):
                return [
                    f"The {len(added)} samples from {added[0]['sample'] or 'the first new one'} on all got the "
                    f"sensor's state at {file.fields['measured_at']}, but the state has changed since the file's last "
                    "version. Check them, and void any that were measured under an earlier state."
                ]
    return []


def _post(client: Client, file: SpooledFile, fields: Json) -> PostedFile:
    """Post one file and return the outcome. An `ApiError` that is not specific to this file is raised."""
    form: Json = {"log": True} | {name: value for name, value in file.fields.items() if name != PREVIOUS_TIME}
    try:
        answer = client.measure_files((file.name.rpartition("/")[2], file.content), **form)
    except ApiError as error:
        if _is_file_specific(error, file, fields):
            return PostedFile(file.name, None, _refusal(error, file))
        raise
    # A file that has grown has a new `measured_at`, so its earlier samples conflict with their stored measurements.
    # Their spectra are stored already, so those conflicts are not errors.
    if file.is_repeat:
        answer["items"] = [each for each in answer["items"] if each.get("error", {}).get("code") != "request_id_reused"]
    answer["warnings"] += _changeover_warnings(client, file, answer)
    errors = [f"{each['sample']}: {each['error']['detail']}" for each in answer["items"] if "error" in each]
    return PostedFile(file.name, answer, errors[0] if errors else None)


class FolderGateway:
    """A gateway posts a folder's files in order. It passes each outcome to `report`, and each outage to `warn`."""

    def __init__(self, client: Client, spool: Spool, report: Callable[[PostedFile], None], warn: Callable[[str], None]):
        self._client, self._spool, self._report, self._warn = client, spool, report, warn
        self._stop = threading.Event()

    def _post_waiting(self, fields: Json) -> None:
        """Post the waiting files, oldest first. An `ApiError` that is not specific to one file is raised."""
        while not self._stop.is_set() and (file := self._spool.oldest()):
            posted = _post(self._client, file, fields)
            if posted.refusal:
                items = posted.answer["items"] if posted.answer else []
                is_partly_stored = any(item["status"] in (200, 201, 409) for item in items)
                self._spool.mark_rejected(file, posted.refusal, is_partly_stored)
            else:
                self._spool.remove(file)
            self._report(posted)

    def _keep_posting(self, fields: Json) -> None:
        """Post waiting files until stopped.

        After an error, pause for longer each time, and warn once for each cause.
        """
        pause, last_code = POLL_SECONDS, None
        while not self._stop.wait(pause):
            try:
                self._post_waiting(fields)
                pause, last_code = POLL_SECONDS, None
            except ApiError as error:
                if error.code != last_code:
                    self._warn(f"{error} Files wait in the spool meanwhile.")
                pause, last_code = min(2 * pause, MAX_PAUSE_SECONDS), error.code

    def run(self, folder: WatchedFolder, fields: Json) -> None:
        """Watch the folder and post its files with the form fields `fields`, until interrupted.

        Posting has a thread of its own, so that files are still copied in time while the service hangs.
        """
        with ThreadPoolExecutor(1) as pool:
            posting = pool.submit(self._keep_posting, fields)
            try:
                while not wait([posting], POLL_SECONDS).done:
                    folder.collect(self._spool, fields)
            finally:
                self._stop.set()
        posting.result()

    def run_once(self, folder: WatchedFolder, fields: Json) -> None:
        """Wait until the folder's files are complete, post them, and return. An outage raises `ApiError`.

        A file that keeps changing is left out, with a warning.
        """
        folder.collect(self._spool, fields)
        deadline, is_late = time.monotonic() + folder.longest_wait, False
        while not folder.is_settled and not is_late:
            self._stop.wait(POLL_SECONDS)
            is_late = time.monotonic() > deadline
            folder.collect(self._spool, fields)
        self._post_waiting(fields)
