"""Measurements from the broker, through the same intake as those from HTTP. Each is acknowledged after its commit."""

import asyncio
import logging
import queue
import threading
from contextlib import suppress
from typing import Any

import orjson
from paho.mqtt.client import MQTTMessage
from pydantic import ValidationError

from assayline.access.callers import Caller, digest_of, find_caller, require_valid
from assayline.core import sizes
from assayline.core.database import Database
from assayline.core.errors import InvalidInputError, ServiceError, TooLargeError, UnauthenticatedError
from assayline.core.problems import DATABASE_FAULTS, invalid_request
from assayline.delivery.mqtt.link import Link, level
from assayline.measurements.intake import GROUP, Intake
from assayline.measurements.posting import batch_item
from assayline.measurements.rows import to_json
from assayline.measurements.schemas import MeasurementIn
from assayline.measurements.submission import Submission

log = logging.getLogger(__name__)


def _parse(payload: bytes | bytearray, caller: Caller) -> Submission | Exception:
    if len(payload) > sizes.JSON_BODY:
        return TooLargeError("too_large", f"A message may have {sizes.JSON_BODY // sizes.MEGABYTE} MB. Send less.")
    try:
        request = MeasurementIn.model_validate_json(payload)
    except ValidationError as error:
        return invalid_request(error.errors())
    if request.request_id is None:
        return InvalidInputError(
            "missing_request_id", "A broker may deliver a message twice. Add a request_id, so that it is stored once."
        )
    return Submission.of(request, caller)


def _names(payload: bytes | bytearray) -> dict[str, str | None]:
    """Whatever tells the sender which of its messages was refused."""
    fields: Any = None
    with suppress(orjson.JSONDecodeError):
        fields = orjson.loads(payload) if len(payload) <= sizes.JSON_BODY else None
    given = {name: fields.get(name) if isinstance(fields, dict) else None for name in ("sensor", "request_id")}
    return {name: value[: sizes.LABEL] if isinstance(value, str) else None for name, value in given.items()}


class Inbound:
    def __init__(self, database: Database, link: Link, key: str) -> None:
        self._database, self._link, self._digest = database, link, digest_of(key)
        self._intake = Intake(database)

    def _caller(self) -> Caller:
        if (caller := self._intake.live.callers.get(self._digest)) is None:
            with self._database.session() as session:
                caller = find_caller(session, self._digest)
        if (caller := require_valid(caller)).role not in ("gateway", "admin"):
            raise UnauthenticatedError("wrong_role", "It is no gateway key.")
        return caller

    async def _store(self, messages: list[MQTTMessage]) -> list[dict[str, Any]]:
        """Raises what is no fault of any one message."""
        caller = self._caller()
        parsed = [_parse(message.payload, caller) for message in messages]
        outcomes = iter(await self._intake.submit([each for each in parsed if isinstance(each, Submission)]))
        return [batch_item(next(outcomes) if isinstance(each, Submission) else each) for each in parsed]

    def _answer(self, message: MQTTMessage, item: dict[str, Any]) -> None:
        if "measurement" in item:
            stored = item["measurement"]
            receipt = {"status": item["status"]} | {
                name: stored[name] for name in ("sensor", "request_id", "id", "verdict")
            }
            self._link.publish(f"receipts/{level(stored['sensor'])}", to_json(receipt))
        else:
            names = _names(message.payload)
            topic = f"errors/{level(names['sensor'])}" if names["sensor"] else "errors"
            self._link.publish(topic, to_json({**names, **item}))

    def _gather(self) -> list[MQTTMessage]:
        messages: list[MQTTMessage] = []
        with suppress(queue.Empty):
            while len(messages) < GROUP:
                messages.append(self._link.messages.get(block=not messages, timeout=0.2))
        return messages

    def run(self, stop: threading.Event) -> None:
        with asyncio.Runner() as runner:
            messages: list[MQTTMessage] = []
            try:
                while not stop.is_set() and not self._link.lost.is_set():
                    if not (messages := messages or self._gather()):
                        continue
                    try:
                        items = runner.run(self._store(messages))
                    except (ServiceError, *DATABASE_FAULTS) as error:
                        is_key = isinstance(error, UnauthenticatedError)
                        cause = f"ASSAYLINE_MQTT_KEY: {error}" if is_key else "The database is unavailable."
                        log.warning("Measurements wait at the broker. %s", cause)
                        stop.wait(5 if is_key else 1)
                        continue
                    for message, item in zip(messages, items, strict=True):
                        self._answer(message, item)
                    if self._link.flush():
                        for message in messages:
                            self._link.acknowledge(message)
                    messages = []
            finally:
                runner.run(self._intake.close())
