"""A connection to SQLite or PostgreSQL. All that differs between the two is here."""

from __future__ import annotations

import contextlib
import fcntl
import logging
import re
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, TextIO
from urllib.parse import unquote

log = logging.getLogger(__name__)

Row = tuple[Any, ...]
# How long to wait for another connection's lock, and for a server to accept a new connection.
LOCK_PATIENCE_S = 1
CONNECT_PATIENCE_S = 3
_POSTGRES_URL = re.compile(r"postgres(?:ql)?(?:\+\w+)?://", re.IGNORECASE)


class StoreError(Exception):
    """The database is unreachable, locked or full. A retry may succeed."""


class UnfitStoreError(StoreError):
    """The database cannot be used as a store, and a retry will not help."""


def is_url(database: str) -> bool:
    return _POSTGRES_URL.match(database) is not None


def checked_name(text: str) -> str:
    """Return the file path or server URL that a user's text names, or raise UnfitStoreError.

    No error quotes the text, as it may hold a password.
    """
    if re.search(r":/*[^/@:]*:[^@]*@|password\s*=", unquote(text), re.IGNORECASE):
        raise UnfitStoreError("others could read a password here; leave it out, and put it in ~/.pgpass or PGPASSWORD")
    if is_url(text):
        return _POSTGRES_URL.sub("postgresql://", text, count=1)
    path = text.removeprefix("sqlite:///")
    if not path or "://" in path or "\0" in path:
        raise UnfitStoreError("name a file, or a URL such as postgresql://USER@HOST/DATABASE")
    return str(Path(path).expanduser())


def connect(database: str, *, writes: bool) -> Database:
    """Open a database by its path or URL. Only one connection at a time may have `writes` set."""
    return (_Postgres if is_url(database) else _Sqlite)(database, writes)


class Database(ABC):
    """One connection, which only one thread may use at a time. Statements mark their parameters with `?`."""

    CLUSTERED: ClassVar[str]  # ends the definition of a table that is read in the order of its key
    UTC: ClassVar[str]  # the column `utc_s` as a date
    TABLES: ClassVar[str]
    FIX_BYTES: ClassVar[int]  # the approximate size of one stored fix, with its index
    _BEGIN: str
    _connection: Any
    _errors: tuple[type[Exception], ...]

    def __init__(self, name: str, writes: bool) -> None:
        self.name = name

    def rows(self, statement: str, *values: object) -> list[Row]:
        with self._as_store_error():
            cursor = self._connection.execute(self._in_dialect(statement), values)
            return list(cursor.fetchall()) if cursor.description else []

    def value(self, statement: str, *values: object) -> Any:
        """Return the first column of a query's first row, or None if there is no row."""
        return next((row[0] for row in self.rows(statement, *values)), None)

    def change(self, statement: str, *values: object) -> int:
        """Run a statement, and return how many rows it changed."""
        with self._as_store_error():
            return int(self._connection.execute(self._in_dialect(statement), values).rowcount)

    def change_each(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        with self._as_store_error():
            self._connection.cursor().executemany(self._in_dialect(statement), rows)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Run the block as one transaction. A reader sees one consistent snapshot throughout."""
        self.change(self._BEGIN)
        try:
            yield
            self.change("COMMIT")
        except BaseException:
            with contextlib.suppress(StoreError):
                self.change("ROLLBACK")
            raise

    @abstractmethod
    def tune_for_writing(self) -> None:
        """Apply the settings for a writer. Call this only once the database is known to be this site's store."""

    @abstractmethod
    def used_bytes(self) -> int:
        """Return the size of the data, not counting the space that deleted rows have freed for reuse."""

    @abstractmethod
    def close(self) -> None: ...

    def _in_dialect(self, statement: str) -> str:
        return statement

    def _locked_error(self) -> UnfitStoreError:
        return UnfitStoreError(f"{self.name}: another run is writing there; stop it, or name another store")

    @contextlib.contextmanager
    def _as_store_error(self) -> Iterator[None]:
        try:
            yield
        except self._errors as error:
            cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0]
            if getattr(error, "sqlite_errorname", "") == "SQLITE_NOTADB":
                raise UnfitStoreError(f"{self.name}: this is no store; name one that `run --store` made") from error
            raise StoreError(f"{self.name}: {cause}") from error


class _Sqlite(Database):
    CLUSTERED = "WITHOUT ROWID"
    UTC = "strftime('%Y-%m-%dT%H:%M:%fZ', utc_s, 'unixepoch')"
    TABLES = "SELECT name FROM sqlite_master WHERE type = 'table'"
    FIX_BYTES = 100
    _errors = (sqlite3.Error, OSError)

    def __init__(self, name: str, writes: bool) -> None:
        super().__init__(name, writes)
        self._BEGIN = "BEGIN IMMEDIATE" if writes else "BEGIN"
        self._lock: TextIO | None = None
        self._is_tuned = False
        path = Path(name).absolute()
        if path.is_dir() or not path.parent.is_dir():
            raise UnfitStoreError(f"{name}: a store cannot be there; name a file in a folder that exists")
        if not (writes or path.is_file()):
            raise UnfitStoreError(f"{name}: there is no such file; `dopplernet run SITE --store FILE` makes a store")
        with self._as_store_error():
            if writes:
                self._take_lock(path)
            try:
                self._connection = sqlite3.connect(
                    f"{path.as_uri()}?mode={'rwc' if writes else 'ro'}",
                    timeout=LOCK_PATIENCE_S,
                    isolation_level=None,
                    check_same_thread=False,
                    uri=True,
                )
            except sqlite3.Error:
                self._drop_lock()
                raise
            self._inode = path.stat().st_ino

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Begin a transaction, unless the file was deleted or replaced.

        SQLite would otherwise go on writing to the old file, which nobody can open any more.
        """
        if self._lock is not None and not (Path(self.name).exists() and Path(self.name).stat().st_ino == self._inode):
            log.warning("%s was deleted or replaced; the store goes on with what is there now", self.name)
            raise StoreError(f"{self.name}: it was deleted or replaced")
        with super().transaction():
            yield

    def tune_for_writing(self) -> None:
        # Readers then never hold up the writer, and a commit is an append with no sync, which spares an SD card.
        for setting in (
            "journal_mode = WAL",
            "synchronous = NORMAL",
            "temp_store = MEMORY",
            f"journal_size_limit = {8 << 20}",
        ):
            self.rows(f"PRAGMA {setting}")
        self._is_tuned = True

    def used_bytes(self) -> int:
        pages, free, page_bytes = (self.value(f"PRAGMA {one}") for one in ("page_count", "freelist_count", "page_size"))
        return int((pages - free) * page_bytes)

    def close(self) -> None:
        if self._is_tuned:
            with contextlib.suppress(StoreError):  # without WAL it is one file, which can be copied or be read-only
                self.rows("PRAGMA journal_mode = DELETE")
        self._connection.close()
        self._drop_lock()

    def _take_lock(self, path: Path) -> None:
        lock = Path(f"{path.resolve()}-lock").open("a")  # noqa: SIM115 (held until `close`)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
            raise self._locked_error() from None
        self._lock = lock

    def _drop_lock(self) -> None:
        if self._lock is not None:
            with self._lock, contextlib.suppress(OSError):
                Path(self._lock.name).unlink()


class _Postgres(Database):
    CLUSTERED = ""
    UTC = "to_timestamp(utc_s)"
    TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()"
    FIX_BYTES = 200
    _SETTINGS = (
        f"lock_timeout = '{LOCK_PATIENCE_S}s'",
        # Each of our queries is a few steps into an index, which stale statistics would turn into a scan.
        "enable_hashjoin = off",
        "enable_mergejoin = off",
        "enable_bitmapscan = off",
        "enable_seqscan = off",
        "jit = off",
        # So that the server soon frees the lock of a writer whose network has gone.
        "tcp_keepalives_idle = 10",
        "tcp_keepalives_interval = 2",
        "tcp_keepalives_count = 5",
    )

    def __init__(self, name: str, writes: bool) -> None:
        super().__init__(name, writes)
        try:
            import psycopg
        except ImportError:
            raise UnfitStoreError("PostgreSQL needs an extra; run pip install '.[postgres]' in the clone") from None
        self._errors = (psycopg.Error, UnicodeError)
        self._BEGIN = "BEGIN" if writes else "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        with self._as_store_error():
            try:
                self._connection = psycopg.connect(
                    name,
                    autocommit=True,
                    client_encoding="utf8",
                    connect_timeout=CONNECT_PATIENCE_S,
                    tcp_user_timeout=10_000,
                    keepalives_idle=5,
                    application_name="dopplernet",
                )
            except psycopg.ProgrammingError as error:
                raise UnfitStoreError(f"{name}: {str(error).strip()}") from error
        try:
            with self._as_store_error():
                self._connection.execute("; ".join(f"SET {setting}" for setting in self._SETTINGS))
            if writes and (encoding := self.value("SHOW server_encoding")) not in ("UTF8", "SQL_ASCII"):
                raise UnfitStoreError(f"{name}: {encoding} cannot hold every id; make the database with ENCODING UTF8")
            if writes and not self.value(
                "SELECT pg_try_advisory_lock(hashtext('dopplernet' || current_schemas(false)::text))"
            ):
                raise self._locked_error()
        except StoreError:
            self.close()
            raise

    def tune_for_writing(self) -> None:
        """Do nothing, since the server's settings apply."""

    def used_bytes(self) -> int:
        count = """SELECT sum(n_live_tup) FROM pg_stat_user_tables
            WHERE relid IN ('filed_fixes'::regclass, 'visits'::regclass)"""
        return int(self.value(count)) * self.FIX_BYTES

    def close(self) -> None:
        self._connection.close()

    def _in_dialect(self, statement: str) -> str:
        return statement.replace("?", "%s")
