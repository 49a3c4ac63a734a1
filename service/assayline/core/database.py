"""Connections to PostgreSQL, and the base of every table."""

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
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, sessionmaker
from starlette.concurrency import run_in_threadpool

from assayline.core.errors import database_unavailable
from assayline.core.ids import new_id, not_found, parse_id

# A commit is acknowledged only once it is on disk, whatever the server's default. A stuck lock holder or a
# lost peer must end as an error, not as a wait.
_SESSION_OPTIONS = (
    "-c timezone=UTC -c lock_timeout=8s -c idle_in_transaction_session_timeout=60s "
    r"-c default_transaction_isolation=read\ committed"
)
_MAKE_DURABLE = (
    "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"
)
_DEFAULTS = {
    "connect_timeout": 3,
    "keepalives_idle": 10,
    "tcp_user_timeout": 15_000,
    "client_encoding": "UTF8",
}
_CONNECTIONS = 12
_WAIT_SECONDS = 10


class Base(DeclarativeBase):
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
    """A row with an id and the time at which it was made."""

    __abstract__ = True

    id: Mapped[UUID] = mapped_column(primary_key=True, default=new_id, sort_order=-2)
    created_at: Mapped[datetime] = mapped_column(server_default=func.clock_timestamp(), sort_order=-1)


R = TypeVar("R", bound=Record)


def _hold(session: Session, row: object) -> None:
    """A session's own map holds rows weakly, so it would query a sensor again for each point that names it."""
    session.info.setdefault("held", []).append(row)


class Database:
    def __init__(self, url: str) -> None:
        given = conninfo_to_dict(url)
        options = f"{_SESSION_OPTIONS} {given.get('options', '')}"
        parameters: dict[str, Any] = {
            **_DEFAULTS,
            "application_name": "assayline",
            **given,
            "options": options,
        }
        self.conninfo = make_conninfo(**parameters)
        self.engine = create_engine(
            "postgresql+psycopg://",
            creator=self.connect,
            pool_pre_ping=True,
            pool_size=_CONNECTIONS,
            max_overflow=0,
            pool_timeout=_WAIT_SECONDS,
            hide_parameters=True,
            json_serializer=lambda value: orjson.dumps(value).decode(),
        )
        self.session = sessionmaker(self.engine, expire_on_commit=False)
        event.listen(self.session, "loaded_as_persistent", _hold)
        self.turns = asyncio.Semaphore(_CONNECTIONS - 3)

    def connect(self) -> psycopg.Connection[Any]:
        connection = psycopg.connect(self.conninfo)
        connection.execute(_MAKE_DURABLE)
        connection.commit()
        return connection

    def close(self) -> None:
        self.engine.dispose()


def fetch(session: Session, table: type[R], id_: str, what: str) -> R:
    if row := session.get(table, parse_id(id_, what)):
        return row
    raise not_found(what, id_)


async def database_of(request: Request) -> Database:
    database: Database = request.app.state.database
    return database


Db = Annotated[Database, Depends(database_of)]


async def _session(database: Db) -> AsyncIterator[Session]:
    """A request holds its connection across several turns in the thread pool. If it could find every thread
    taken by requests that wait for a connection, all would stall. So requests queue here, outside that pool."""
    try:
        await asyncio.wait_for(database.turns.acquire(), _WAIT_SECONDS)
    except TimeoutError:
        raise database_unavailable() from None
    session = database.session()
    try:
        yield session
    finally:
        try:
            await run_in_threadpool(session.close)
        finally:
            database.turns.release()


DbSession = Annotated[Session, Depends(_session, scope="function")]
