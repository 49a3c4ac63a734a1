"""This module takes measurements and states from the broker, strictly in the order of its queue.

Measurements go through the same kind of batcher as those from HTTP. A message is acknowledged only after its commit, so
the broker redelivers it after a crash.
"""

import asyncio
import codecs
import json
import logging
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeVar
from urllib.parse import unquote

from pydantic import ValidationError

from assayline.auth.callers import Caller, find_caller, hash_key, require_valid
from assayline.core import size_limits
from assayline.core.database import Database
from assayline.core.errors import ForbiddenError, InvalidInputError, ServiceError, TooLargeError, UnauthenticatedError
from assayline.core.fields import casefolded
from assayline.core.json_outline import MalformedError, Outline, Text
from assayline.core.json_sizes import SizeCheck
from assayline.core.problems import DATABASE_FAULTS, JSON_HEADER_HINT, failures_of, invalid_request
from assayline.production.measurements.batcher import Batcher
from assayline.production.measurements.packed import split_body
from assayline.production.measurements.parsing import is_heavy, parse_heavy_measurement, parse_measurement
from assayline.production.measurements.routes import batch_item
from assayline.production.measurements.rows import to_json
from assayline.production.measurements.submission import Submission
from assayline.server.delivery.mqtt.backlog import save_backlog
from assayline.server.delivery.mqtt.connection import REWIND_SECONDS, BrokerConnection, Received, topic_level
from assayline.server.delivery.mqtt.states import StateMessage, apply_state

SAVE_SECONDS = 1
"""The time up to which all messages are handled is saved this often."""
BATCH_SIZE = 256
"""At most this many messages are stored and acknowledged together."""

_STATE_SIZES = SizeCheck(StateMessage.model_json_schema())
_IDENTIFIERS = "sensor", "request_id"

T = TypeVar("T")

log = logging.getLogger(__name__)


def _read_state(payload: Text) -> StateMessage:
    """Return the state that a payload holds, or raise `InvalidInputError`."""
    try:
        if len(payload) > size_limits.UNCHECKED_JSON:
            outline = Outline(payload)
            _STATE_SIZES.check(outline, outline.root)
        return StateMessage.model_validate_json(payload)
    except MalformedError as error:
        raise error.rejection() from None
    except ValidationError as error:
        raise invalid_request(failures_of(error)) from None


def _validate(read: Callable[..., T], payload: Text, *arguments: object) -> T | ServiceError:
    """Return what `read` makes of a payload, or the error with which the payload is rejected."""
    if len(payload) > size_limits.JSON_BODY:
        megabytes = size_limits.JSON_BODY // size_limits.MEGABYTE
        return TooLargeError("too_large", f"The message is larger than {megabytes} MB. Send fewer or shorter spectra.")
    try:
        return read(payload, *arguments)
    except InvalidInputError as error:
        return InvalidInputError(error.code, str(error).replace(JSON_HEADER_HINT, ""))


def _parse(payload: bytes | bytearray, topic_sensor: str, caller: Caller) -> Submission | Exception:
    """Return the submission that a message holds, or the error with which the message is rejected.

    `topic_sensor` is the sensor that the topic names, if any. It must match the payload's sensor, because a broker's
    access rules see only the topic.
    """
    read = parse_heavy_measurement if is_heavy(payload) else parse_measurement
    if isinstance(request := _validate(read, payload, caller), ServiceError):
        return request
    if topic_sensor and casefolded(unquote(topic_sensor)) != casefolded(request.sensor):
        return ForbiddenError(
            "wrong_sensor", f"The topic does not name {request.sensor!r}. End it with {topic_level(request.sensor)}."
        )
    if request.request_id is None:
        return InvalidInputError(
            "missing_request_id", "A broker may deliver a message twice. Add a request_id, so that it is stored once."
        )
    return request


def _short_identifiers(payload: Text) -> dict[str, Any]:
    """Return the identifiers among the first fields of a large payload, without parsing the rest of it."""
    outline = Outline(payload.removeprefix(codecs.BOM_UTF8))
    return {
        name: json.loads(outline[part])
        for name, part in outline.fields(outline.root).items()
        if name in _IDENTIFIERS and outline.kind(part) == "string" and part.size <= size_limits.JSON_STRING
    }


def _identifiers(payload: bytes | bytearray) -> dict[str, str | None]:
    """Return the `sensor` and `request_id` of a possibly malformed payload, so that its sender can identify it."""
    fields: Any = None
    with suppress(ValueError, RecursionError):  # Unlike orjson, json takes a NaN and a byte order mark.
        if len(payload) <= size_limits.JSON_BODY:
            if json.detect_encoding(payload).startswith("utf-8"):
                payload = split_body(payload)[0]
            fields = json.loads(payload) if len(payload) <= size_limits.UNCHECKED_JSON else _short_identifiers(payload)
    given = {name: fields.get(name) if isinstance(fields, dict) else None for name in _IDENTIFIERS}
    texts = {name: value[: size_limits.LABEL] for name, value in given.items() if isinstance(value, str)}
    return dict.fromkeys(given) | {name: text.encode(errors="replace").decode() for name, text in texts.items()}


def _require_gateway(caller: Caller | None) -> Caller:
    """Return the caller, or raise `UnauthenticatedError` unless the key is valid and may post measurements."""
    if (caller := require_valid(caller)).role not in ("gateway", "admin"):
        raise UnauthenticatedError("wrong_role", "This key may not post measurements. Use a gateway key.")
    return caller


class Inbound:
    """The inbound side stores received measurements and states under one key, and answers each message."""

    def __init__(self, database: Database, connection: BrokerConnection, key: str) -> None:
        self._database, self._connection, self._digest = database, connection, hash_key(key)
        self._batcher = Batcher(database)
        self._next_state: Received | None = None
        self._saved_at = 0.0

    def _caller(self) -> Caller:
        """Return the caller of the configured key, or raise `UnauthenticatedError` if it may not post measurements."""
        if (caller := self._batcher.snapshot.callers.get(self._digest)) is None:
            with self._database.session() as session:
                caller = find_caller(session, self._digest)
        return _require_gateway(caller)

    async def _store(self, messages: list[Received]) -> list[dict[str, Any]]:
        """Store the messages, and return a batch item for each, with its measurement or its error.

        An error that no single message caused, such as an invalid key or a database fault, is raised.
        """
        caller = self._caller()
        parsed = [_parse(each.message.payload, each.sensor, caller) for each in messages]
        outcomes = iter(await self._batcher.submit([each for each in parsed if isinstance(each, Submission)]))
        return [batch_item(next(outcomes) if isinstance(each, Submission) else each) for each in parsed]

    def _answer(self, received: Received, item: dict[str, Any]) -> None:
        """Publish a measurement's receipt or error to the sensor's topic.

        The sensor's name is taken from the message's topic if it is there, and otherwise from the measurement.
        """
        if stored := item.get("measurement"):
            names = {name: stored[name] for name in ("sensor", "request_id", "id", "verdict")}
            kind, body = "receipts", {"status": item["status"], **names}
        else:
            kind, body = "errors", _identifiers(received.message.payload) | item
        topic_sensor = received.sensor or topic_level(body["sensor"] or "")
        self._connection.publish(f"{kind}/{topic_sensor}" if topic_sensor else kind, to_json(body))

    def _set_state(self, received: Received) -> None:
        """Set the state that a message holds, and publish its receipt or error. Errors are raised as in `_store`.

        The answer has a topic of its own, because a gateway takes all on `receipts/SENSOR` to be of measurements.
        """
        if not received.message.payload:
            return  # This is how a sender deletes a retained message.
        try:
            if isinstance(request := _validate(_read_state, received.message.payload), ServiceError):
                raise request
            with self._database.session() as session:
                # The batcher's snapshot of the keys is refreshed only by measurements, so it may hold a revoked one.
                caller = _require_gateway(find_caller(session, self._digest))
                state = apply_state(session, caller, received, request)
            kind, item = "receipts", {"status": 200, "sensor": state.sensor, "state": state.model_dump()}
        except Exception as error:
            kind, item = "errors", {"sensor": unquote(received.sensor) or None, **batch_item(error)}
        topic = f"{kind}/{received.sensor}/state" if received.sensor else kind
        self._connection.publish(topic, to_json(_identifiers(received.message.payload) | item))

    def _next_batch(self) -> list[Received]:
        """Wait briefly for messages. Return one state, or up to `BATCH_SIZE` measurements with no state among them."""
        messages: list[Received] = []
        with suppress(queue.Empty):
            while len(messages) < BATCH_SIZE and self._next_state is None:
                if (received := self._connection.messages.get(block=not messages, timeout=0.2)).is_state:
                    self._next_state = received
                else:
                    messages.append(received)
        if not messages and self._next_state:
            messages, self._next_state = [self._next_state], None
        return messages

    def _handle(self, runner: asyncio.Runner, messages: list[Received]) -> None:
        """Store and answer a batch, and acknowledge it once the broker has the answers."""
        if messages[0].is_state:
            self._set_state(messages[0])
        else:
            for received, item in zip(messages, runner.run(self._store(messages)), strict=True):
                self._answer(received, item)
        if self._connection.flush():
            self._connection.backlog.note_round_trip()
            for received in messages:
                self._connection.acknowledge(received)

    def _save_progress(self) -> None:
        """Save the time before which no waiting message was published, for the next connection."""
        rewind = timedelta(seconds=REWIND_SECONDS if self._connection.lost.is_set() else 0)
        self._saved_at = time.monotonic()
        with suppress(*DATABASE_FAULTS):  # The earlier time that stays saved is true as well.
            save_backlog(self._database, self._connection.backlog, rewind)

    def run(self, stop: threading.Event) -> None:
        """Store, answer and acknowledge messages until `stop` is set or the connection is lost.

        While the key is invalid or the database is unavailable, the same messages are retried and stay unacknowledged.
        """
        with asyncio.Runner() as runner:
            messages: list[Received] = []
            try:
                while not stop.is_set() and not self._connection.lost.is_set():
                    if not messages and time.monotonic() - self._saved_at > SAVE_SECONDS:
                        self._save_progress()
                    if not (messages := messages or self._next_batch()):
                        self._connection.backlog.note_round_trip()
                        continue
                    try:
                        self._handle(runner, messages)
                        messages = []
                    except (ServiceError, *DATABASE_FAULTS) as error:
                        is_bad_key = isinstance(error, UnauthenticatedError)
                        cause = f"ASSAYLINE_MQTT_KEY: {error}" if is_bad_key else "The database is unavailable."
                        log.warning("Measurements and states wait at the broker. %s", cause)
                        stop.wait(5 if is_bad_key else 1)
                self._save_progress()
            finally:
                runner.run(self._batcher.close())
