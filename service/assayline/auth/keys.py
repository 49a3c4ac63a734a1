"""Creation and revocation of API keys."""

import secrets
from datetime import UTC, datetime

from sqlalchemy import exists, select, text
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from assayline.auth import audit
from assayline.auth.admins import current_admins
from assayline.auth.callers import COMMAND_LINE, Caller, hash_key, known_keys
from assayline.auth.schemas import KeyIn, KeyOut, NewKeyOut
from assayline.auth.tables import Key
from assayline.core.database import fetch
from assayline.core.errors import ConflictError, InvalidInputError
from assayline.core.fields import casefolded
from assayline.core.generation import config_transaction
from assayline.core.plant import plant_of


def new_secret() -> str:
    """Return the text of a new key, which holds 256 random bits."""
    return f"asl_{secrets.token_urlsafe(32)}"


def _makers(session: Session, caller: Caller) -> list[str]:
    """Return the people for whom a new key of this caller's cannot be a second person.

    A plant may hand out its admin keys with the first one, so a key passes its own name on only while approvals are
    required.
    """
    is_person = caller.user_id is not None or (caller.key_id is not None and plant_of(session).requires_approval)
    return sorted(caller.people if is_person else caller.makers)


def _present_name(session: Session, folded_name: str) -> str:
    """Return the casefolded name that a sensor has now, if it was renamed, and otherwise the given one."""
    renamed = text("SELECT folded_name FROM sensors WHERE CAST(former_names AS jsonb) ? :name")
    return session.scalar(renamed, {"name": folded_name}) or folded_name


def _add_key(session: Session, caller: Caller, request: KeyIn, secret: str) -> Key:
    """Add a key and its audit entry to the session, without committing."""
    key = Key(
        name=request.name,
        role=request.role,
        digest=hash_key(secret),
        sensor=request.sensor and _present_name(session, casefolded(request.sensor)),
        expires_at=request.expires_at,
        makers=_makers(session, caller),
    )
    session.add(key)
    try:
        session.flush()
    except IntegrityError:
        raise InvalidInputError(
            "unknown_sensor", f"There is no sensor {request.sensor!r}. Register it with POST /v1/sensors first."
        ) from None
    audit.record(
        session, caller, "key.created", key.id, request.reason, **request.model_dump(mode="json", exclude={"reason"})
    )
    return key


def create_key(session: Session, caller: Caller, request: KeyIn) -> NewKeyOut:
    """Create a key, and return it with its secret. Only the hash is stored, so the secret cannot be shown again."""
    if request.sensor is not None and request.role != "gateway":
        raise InvalidInputError("invalid_request", "Only a gateway key can be bound to a sensor. Leave it out.")
    if request.expires_at is not None and request.expires_at <= datetime.now(UTC):
        raise InvalidInputError("invalid_request", "expires_at is in the past. Give a later time, or none.")
    secret = new_secret()
    with config_transaction(session):
        key = _add_key(session, caller, request, secret)
    return NewKeyOut(key=secret, **KeyOut.model_validate(key).model_dump())


def revoke_key(session: Session, caller: Caller, key_id: str, reason: str | None) -> Key:
    """Revoke a key, unless it is revoked already. Only the command line may revoke the last admin's key."""
    with config_transaction(session):
        key = fetch(session, Key, key_id, "key")
        if key.revoked_at is None:
            others = [each for each in current_admins(session) if each.key_id != str(key.id)]
            if key.role == "admin" and not caller.is_service and not others:
                raise ConflictError("last_admin_key", "This is the last admin key. Make another admin first.")
            key.revoked_at = datetime.now(UTC)
            audit.record(session, caller, "key.revoked", key.id, reason, name=key.name, role=key.role)
    known_keys.revoke(key.digest)
    return key


def ensure_admin_key(session: Session, configured: str | None) -> str | None:
    """Set up the first admin key at start-up. Return its secret, to be shown once, only if it was generated here.

    A `configured` key is stored unless it is already known, so a revoked one stays revoked. If none is configured, a
    key is generated, but only while the database holds no key at all.
    """
    with config_transaction(session):
        known = select(Key.id).exists() if configured is None else exists().where(Key.digest == hash_key(configured))
        if session.scalar(select(known)):
            return None
        secret = configured or new_secret()
        _add_key(session, COMMAND_LINE, KeyIn(name="admin", role="admin"), secret)
    return None if configured else secret
