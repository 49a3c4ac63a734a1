"""Connections to PostgreSQL, the base classes of all tables, and the dependencies that give routes a session."""

import asyncio
from collections.abc import AsyncIterator
from datetime import datetime
from typing import Annotated, Any, ClassVar, TypeVar
from uuid import UUID

import orjson
import psycopg
from fastapi import Depends, Request
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from sqlalchemy import JSON, DateTime, MetaData, Text, create_engine, event, func
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, sessionmaker
from starlette.concurrency import run_in_threadpool

from assayline.core.connections import Connector
from assayline.core.errors import database_unavailable
from assayline.core.ids import new_id, not_found, parse_id
from assayline.core.watchdog import Watchdog
from assayline.core.write_probe import WriteProbe

# These timeouts turn a lost peer into an error, not an endless wait.
_DEFAULTS = {"connect_timeout": 3, "keepalives_idle": 10, "tcp_user_timeout": 15_000, "client_encoding": "UTF8"}
_POOL_SIZE = 12
_WAIT_SECONDS = 10
"""How long to wait for a free connection."""
REQUEST_STATEMENT_SECONDS = 100.0
"""The HTTP server gives up on a statement after this long, even if the database says that it is working on it."""


class Base(DeclarativeBase):
    """The base of every table. It sets the names of constraints and the SQL types of Python types."""

    metadata = MetaData(
        naming_convention={
            "pk": "%(table_name)s_pkey",
            "fk": "%(table_name)s_%(column_0_N_name)s_fkey",
            "uq": "%(table_name)s_%(column_0_N_name)s_key",
            "ix": "%(table_name)s_%(column_0_N_name)s_idx",
        }
    )
    type_annotation_map: ClassVar[dict[Any, Any]] = {
        str: Text,
        datetime: DateTime(timezone=True),
        dict[str, Any]: JSON(none_as_null=True),
        list[str]: JSON(none_as_null=True),
        list[float]: JSON(none_as_null=True),
    }


class Record(Base):
    """The base of a table whose rows have a time-ordered id and a time of creation."""

    __abstract__ = True

    id: Mapped[UUID] = mapped_column(primary_key=True, default=new_id, sort_order=-2)
    created_at: Mapped[datetime] = mapped_column(server_default=func.clock_timestamp(), sort_order=-1)


R = TypeVar("R", bound=Record)


def _keep_loaded(session: Session, row: object) -> None:
    """Keep a loaded row in memory for as long as its session exists.

    A session's identity map holds rows only weakly. Without this, it would query the same sensor again for each row
    that refers to it.
    """
    session.info.setdefault("held", []).append(row)


def _reconnect_if_read_only(context: ExceptionContext) -> None:
    """Discard the pool's connections once one is read-only. They would stay so after the cause has been removed."""
    if isinstance(context.original_exception, psycopg.errors.ReadOnlySqlTransaction):
        context.is_disconnect = True


class Database:
    """A connection pool for one PostgreSQL database. Call `session()` to get a SQLAlchemy session.

    `request_slots` limits how many requests have a `DbSession` at a time. It leaves a few connections for other work,
    such as looking up keys.

    Args:
        url: The database's connection URL.
        is_watched: Whether statements fail when the database hangs. Otherwise they wait for it.
        max_statement_seconds: How long a watched statement may go without an answer from a working database.
    """

    def __init__(self, url: str, is_watched: bool = True, max_statement_seconds: float | None = None) -> None:
        parameters: dict[str, Any] = {**_DEFAULTS, "application_name": "assayline", **conninfo_to_dict(url)}
        self.conninfo = make_conninfo(**parameters)
        self._watchdog = Watchdog(self.conninfo, max_statement_seconds)
        self._connector = Connector(self.conninfo, self._watchdog if is_watched else None)
        self.engine = create_engine(
            "postgresql+psycopg://",
            creator=self.connect,
            pool_pre_ping=True,
            pool_size=_POOL_SIZE,
            max_overflow=0,
            pool_timeout=_WAIT_SECONDS,
            hide_parameters=True,
            json_serializer=lambda value: orjson.dumps(value).decode(),
        )
        self.session = sessionmaker(self.engine, expire_on_commit=False)
        event.listen(self.session, "loaded_as_persistent", _keep_loaded)
        event.listen(self.engine, "handle_error", _reconnect_if_read_only)
        self.request_slots = asyncio.Semaphore(_POOL_SIZE - 3)
        self.write_probe = WriteProbe(self.engine)

    def connect(self) -> psycopg.Connection[Any]:
        """Open a new connection, outside the pool, whose commits are durable."""
        return self._connector.connect()

    def close(self) -> None:
        """Close the pool's connections."""
        self.engine.dispose()
        self._watchdog.close()


def fetch(session: Session, table: type[R], id_: str, what: str) -> R:
    """Return the row with this id, or raise `NotFoundError`. `what` names the kind of record in that error."""
    if row := session.get(table, parse_id(id_, what)):
        return row
    raise not_found(what, id_)


async def _get_database(request: Request) -> Database:
    database: Database = request.app.state.database
    return database


Db = Annotated[Database, Depends(_get_database)]
"""The type of a route parameter that receives the app's `Database`."""


async def _request_session(database: Db) -> AsyncIterator[Session]:
    """Yield a session for one request, once a connection is free for it.

    A request keeps its connection across several calls into the thread pool. If every thread were taken by requests
    that wait for a connection, all requests would stall. So requests queue here, outside the thread pool.
    """
    try:
        await asyncio.wait_for(database.request_slots.acquire(), _WAIT_SECONDS)
    except TimeoutError:
        raise database_unavailable() from None
    session = database.session()
    try:
        yield session
    finally:
        try:
            await run_in_threadpool(session.close)
        finally:
            database.request_slots.release()


DbSession = Annotated[Session, Depends(_request_session, scope="function")]
"""The type of a route parameter that receives a session. The session does not commit by itself."""
