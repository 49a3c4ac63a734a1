"""These operations add, show, rewind and remove webhooks. The events themselves are sent by `sender`."""

import base64
import secrets
from datetime import UTC, datetime
from uuid import UUID

from sqlalchemy import func, select, update
from sqlalchemy.orm import Session

from assayline.auth import audit
from assayline.auth.callers import Caller
from assayline.core import size_limits
from assayline.core.database import fetch
from assayline.core.errors import ConflictError, InvalidInputError
from assayline.core.generation import lock_config
from assayline.core.ids import first_id_at, not_found
from assayline.core.settings import Settings
from assayline.production.feed.archived import archived_until, archived_up_to, measurement_archived, overlaps_archive
from assayline.production.measurements.tables import Measurement
from assayline.quality.alarms.tables import AlarmEvent
from assayline.quality.closed_lots.tables import Disposition
from assayline.registry.products.catalogue import require_product
from assayline.registry.sensors.register import require_sensor
from assayline.server.delivery.feeds import FEEDS, Feed, Positions, feed_ends, read_events
from assayline.server.delivery.filters import EventFilter
from assayline.server.delivery.schemas import NewWebhookOut, ParkedOut, RedeliveryIn, WebhookIn, WebhookOut
from assayline.server.delivery.tables import ParkedEvent, Webhook

_TABLES: dict[Feed, type[AlarmEvent | Measurement | Disposition]] = {
    "alarms": AlarmEvent,
    "decisions": Measurement,
    "dispositions": Disposition,
}


def cursors_of(webhook: Webhook) -> Positions:
    """Return the position of the last event that the webhook has handled in each feed."""
    return {feed: getattr(webhook, f"{feed}_after") for feed in FEEDS}


def cursor_columns(cursors: Positions) -> dict[str, int]:
    """Return cursors as the values of a webhook's columns."""
    return {f"{feed}_after": position for feed, position in cursors.items()}


def view_webhook(session: Session, webhook: Webhook) -> WebhookOut:
    """Return the webhook and its state of delivery as the API shows them."""
    waiting = [event.at for feed in FEEDS for event in read_events(session, feed, cursors_of(webhook)[feed], 1)]
    parked = select(ParkedEvent).filter_by(webhook_id=webhook.id)
    first = session.scalars(parked.order_by(ParkedEvent.position).limit(20)).all()
    is_failing = webhook.failures or any(each.attempts for each in first)
    state = (
        "disabled" if webhook.disabled else "failing" if is_failing else "sending" if waiting or first else "up_to_date"
    )
    fields = {name: getattr(webhook, name) for name in WebhookOut.model_fields if hasattr(webhook, name)}
    return WebhookOut.model_validate(
        fields
        | {
            "product": webhook.product and require_product(session, webhook.product).name,
            "sensor": webhook.sensor and require_sensor(session, webhook.sensor).name,
            "state": state,
            "behind_since": min(waiting, default=None),
            "parked": session.scalar(select(func.count()).select_from(parked.subquery())),
            "first_parked": [ParkedOut.model_validate(each) for each in first],
        }
    )


def add_webhook(session: Session, caller: Caller, request: WebhookIn, settings: Settings) -> NewWebhookOut:
    """Add a webhook for the events that are stored from now on, and return it with its secret."""
    if not settings.allows(request.url):
        raise InvalidInputError(
            "target_not_allowed",
            "This URL is not on the allow-list. Ask the operator to add it to ASSAYLINE_WEBHOOK_TARGETS, and to "
            "restart the service.",
        )
    lock_config(session)
    if session.scalars(select(func.count(Webhook.id))).one() >= size_limits.WEBHOOKS:
        raise ConflictError("too_many_webhooks", f"There are {size_limits.WEBHOOKS} webhooks already. Remove one.")
    filters = {
        "events": list(dict.fromkeys(request.events)),
        "product": request.product and require_product(session, request.product).name,
        "sensor": request.sensor and require_sensor(session, request.sensor).name,
    }
    webhook = Webhook(
        url=request.url,
        secret="whsec_" + base64.b64encode(secrets.token_bytes(32)).decode(),
        created_by=caller.name,
        **cursor_columns(feed_ends(session)),
        **filters,
    )
    session.add(webhook)
    session.flush()
    audit.record(session, caller, "webhook.added", webhook.id, url=request.url.partition("?")[0], **filters)
    session.commit()
    return NewWebhookOut(**dict(view_webhook(session, webhook)), secret=webhook.secret)


def _fetch_locked(session: Session, webhook_id: str) -> Webhook:
    """Fetch a webhook and lock its row, so that its sender cannot save progress until this transaction ends."""
    lock_config(session)
    webhook = fetch(session, Webhook, webhook_id, "webhook")
    session.refresh(webhook, with_for_update=True)
    return webhook


def _rewound_cursor(session: Session, feed: Feed, cursor: int, since: datetime) -> int:
    """Return the cursor moved back to just before the first event stored at or after `since`. It never moves forward.

    The search uses ids, which sort by time and have an index. Their order is only nearly that of the positions, so the
    lowest position among the first few is taken.
    """
    table = _TABLES[feed]
    later = select(table.position).where(table.id >= first_id_at(since)).order_by(table.id)
    first = session.scalar(select(func.min(later.limit(size_limits.QUEUED_MEASUREMENTS).subquery().c.position)))
    return cursor if first is None else min(cursor, first - 1)


def _park_for_resend(session: Session, webhook: Webhook, event_id: UUID) -> None:
    """Park the event with this id, due at once, so that the sender posts it again."""
    for feed, table in _TABLES.items():
        if position := session.scalar(select(table.position).where(table.id == event_id)):
            if not EventFilter(webhook).wanted(session, read_events(session, feed, position - 1, 1)):
                raise InvalidInputError("event_not_wanted", "This webhook's filters exclude that event. Check the id.")
            event = {"event_id": event_id, "feed": feed, "position": position}
            session.merge(ParkedEvent(webhook_id=webhook.id, attempts=0, next_attempt_at=datetime.now(UTC), **event))
            return
    raise measurement_archived(session, event_id) or not_found("event", event_id)


def redeliver(session: Session, caller: Caller, webhook_id: str, request: RedeliveryIn) -> WebhookOut:
    """Enable the webhook, make its waiting events due now, and queue any earlier events that the request names."""
    webhook = _fetch_locked(session, webhook_id)
    if request.since is not None and overlaps_archive(session, request.since, None):
        raise ConflictError(
            "cursor_archived",
            f"The decisions from before {archived_up_to(session)} are archived, and cannot be sent again. "
            "Give a later since.",
        )
    if request.since is not None:
        for feed, cursor in cursors_of(webhook).items():
            setattr(webhook, f"{feed}_after", _rewound_cursor(session, feed, cursor, request.since))
        webhook.decisions_after = max(webhook.decisions_after, archived_until(session))
    if request.event_id is not None:
        _park_for_resend(session, webhook, request.event_id)
    session.execute(update(ParkedEvent).filter_by(webhook_id=webhook.id).values(next_attempt_at=datetime.now(UTC)))
    webhook.revision += 1
    webhook.disabled, webhook.failures, webhook.next_attempt_at = False, 0, None
    details = request.model_dump(mode="json", exclude={"reason"}, exclude_none=True)
    audit.record(session, caller, "webhook.redelivered", webhook.id, request.reason, **details)
    session.commit()
    return view_webhook(session, webhook)


def remove_webhook(session: Session, caller: Caller, webhook_id: str, reason: str | None) -> WebhookOut:
    """Delete the webhook, and return its last state."""
    webhook = _fetch_locked(session, webhook_id)
    webhook.disabled = True
    last = view_webhook(session, webhook)
    audit.record(session, caller, "webhook.removed", webhook.id, reason, url=webhook.url.partition("?")[0])
    session.delete(webhook)
    session.commit()
    return last
