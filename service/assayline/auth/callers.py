"""The caller on whose behalf an operation runs, and its identification from an API key."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from assayline.auth.tables import Key, Role, User
from assayline.core.errors import UnauthenticatedError
from assayline.core.fields import casefolded


@dataclass(frozen=True, slots=True)
class Consent:
    """A second person's approval, under which a waiting change is being made."""

    approval_id: str
    approver: str
    settle: Callable[[], None]
    """Marks the request as approved, or raises if it no longer can be. It runs in the transaction of the change."""


@dataclass(frozen=True, slots=True)
class Caller:
    """The identity and role on whose behalf an operation runs, usually those of a user or an API key."""

    name: str
    role: Role
    key_id: str | None = None
    digest: bytes = b""
    """The hash of the key."""
    sensor: str | None = None
    """If the key is bound to one sensor, the casefolded name of that sensor."""
    expires_at: datetime | None = None
    user_id: str | None = None
    makers: tuple[str, ...] = ()
    """The casefolded names of those who made the key."""
    reason: str | None = None
    """The reason that came with the request, in a header or a console form. It serves where no other is given."""
    consent: Consent | None = None

    @classmethod
    def of(cls, account: Key | User) -> "Caller":
        """Return the caller who is this user, or who holds this key."""
        if isinstance(account, User):
            return cls(account.name, account.role, user_id=str(account.id))
        known = account.name, account.role, str(account.id), account.digest, account.sensor, account.expires_at
        return cls(*known, makers=tuple(account.makers or ()))

    @property
    def is_service(self) -> bool:
        """Whether this is the service itself or its command line, to which the plant's rules do not apply."""
        return self.key_id is None and self.user_id is None

    @property
    def people(self) -> frozenset[str]:
        """The casefolded names of everyone who may be behind this caller."""
        return frozenset([casefolded(self.name), *self.makers])

    def may_be(self, other: "Caller") -> bool:
        """Return whether two callers may be one person: they have the same name, or one made the other's key."""
        return bool(self.people & other.people)

    def reason_for(self, given: str | None) -> str | None:
        """Return a change's reason: the given one, or else the one that came with the request. Blanks are none."""
        return next((each for each in (given, self.reason) if each and each.strip()), None)

    @property
    def has_expired(self) -> bool:
        """Whether the key's expiry time has passed."""
        return self.expires_at is not None and self.expires_at <= datetime.now(UTC)


COMMAND_LINE = Caller("command line", "admin")
"""The caller for changes that are made without a key: from the command line, or at start-up."""


class KnownKeys:
    """What this process has learnt about keys. Only `/metrics` relies on it, so as to answer without the database.

    A revocation is final, so the order in which threads report what they have read does not matter.
    """

    def __init__(self) -> None:
        self._callers: dict[bytes, Caller] = {}
        self._revoked: set[bytes] = set()

    def add(self, caller: Caller) -> Caller:
        """Record that a caller's key was found valid, and return the caller."""
        self._callers[caller.digest] = caller
        return caller

    def revoke(self, digest: bytes) -> None:
        """Record that the key with this hash is revoked."""
        self._revoked.add(digest)

    def is_revoked(self, digest: bytes) -> bool:
        """Return whether the key with this hash is known to be revoked."""
        return digest in self._revoked

    def find(self, digest: bytes) -> Caller | None:
        """Return the caller whose key has this hash, or None if it is unknown or revoked. Expiry is not checked."""
        return None if self.is_revoked(digest) else self._callers.get(digest)


known_keys = KnownKeys()


def hash_key(key: str) -> bytes:
    """Return the hash under which a key or a login token is stored.

    Generated keys and tokens have 256 random bits, so a fast hash without salt gives nothing away.
    """
    return hashlib.sha256(key.encode()).digest()


def invalid_key() -> UnauthenticatedError:
    """Return the error for a key that is unknown or revoked."""
    return UnauthenticatedError("invalid_key", "The key is unknown or revoked. Ask an admin for a new one.")


def require_valid(caller: Caller | None) -> Caller:
    """Return the caller, or raise `UnauthenticatedError` if there is none or the key has expired."""
    if caller is None:
        raise invalid_key()
    if caller.has_expired:
        raise UnauthenticatedError("expired_key", "The key has expired. Ask an admin for a new one.")
    return caller


def _learn(key: Key) -> Caller | None:
    """Tell `known_keys` of a stored key, and return its caller unless it is revoked."""
    if key.revoked_at is None:
        return known_keys.add(Caller.of(key))
    known_keys.revoke(key.digest)
    return None


def find_caller(session: Session, digest: bytes) -> Caller | None:
    """Return the caller whose key has this hash, or None if it is unknown or revoked. Expiry is not checked."""
    key = session.scalar(select(Key).where(Key.digest == digest))
    return None if key is None else _learn(key)


def all_callers(session: Session) -> dict[bytes, Caller]:
    """Return the callers of all keys that are not revoked, keyed by hash. Expired keys are included."""
    return {key.digest: caller for key in session.scalars(select(Key)) if (caller := _learn(key))}
