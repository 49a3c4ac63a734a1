"""A relay on loopback to the tests' PostgreSQL, which can slow down or stall as a network does."""

import select
import socket
import threading
import time
from contextlib import suppress

from psycopg.conninfo import conninfo_to_dict


class Relay:
    """`pause` delays each piece of 16 kB. A connection that has been stalled stays open and carries nothing."""

    def __init__(self, database_url):
        target = conninfo_to_dict(database_url)
        self._path, self._listener = f"{target['host']}/.s.PGSQL.5432", socket.create_server(("127.0.0.1", 0))
        self.url = f"postgresql://postgres@127.0.0.1:{self._listener.getsockname()[1]}/{target['dbname']}"
        self.pause, self.stalls_new = 0, False
        self._clients, self._stalled, self._closed = [], set(), threading.Event()

    def stall_open_connections(self):
        self._stalled |= set(self._clients)

    def _carry(self, client):
        with suppress(OSError), client, socket.socket(socket.AF_UNIX) as server:
            server.connect(self._path)
            while not self._closed.is_set():
                for source in select.select([client, server], [], [], 0.1)[0]:
                    if client in self._stalled:
                        self._closed.wait()
                    if not (data := source.recv(16_384)):
                        return
                    time.sleep(self.pause)
                    (server if source is client else client).sendall(data)

    def _accept(self):
        with self._listener:
            while not self._closed.is_set():
                if select.select([self._listener], [], [], 0.1)[0]:
                    self._clients.append(client := self._listener.accept()[0])
                    if self.stalls_new:
                        self._stalled.add(client)
                    threading.Thread(target=self._carry, args=(client,), daemon=True).start()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closed.set()
