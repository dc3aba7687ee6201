"""Works out which database a site's store uses."""

from __future__ import annotations

import itertools
from pathlib import Path

from msgspec.structs import replace

from dopplernet.deploy.site.schema import Site, StoreConfig
from dopplernet.formats.text import InputError
from dopplernet.nodes.store.database import StoreError, checked_name, is_url

FLEET_FOLDER = "/var/lib/dopplernet-store"


def database_named(text: str, where: str) -> str:
    try:
        return checked_name(text)
    except StoreError as error:
        raise InputError(f"{where}: {error}") from error


def with_store(site: Site, database: str) -> Site:
    """Return the site with its store enabled and set to this database. A store node is added if there is none."""
    taken = {node.id for _, node in site.nodes()} | set(site.target_heights_m())
    ids = itertools.chain(["store"], (f"store-{number}" for number in itertools.count(2)))
    store = site.store or StoreConfig(id=next(free for free in ids if free not in taken))
    return replace(site, store=replace(store, database=database, enabled=True))


def with_local_store(site: Site, name: str) -> Site:
    """Resolve the store of a local run. Its path is relative to the site file, and by default it has that name."""
    if site.store is None or not site.store.enabled:
        return replace(site, store=None)
    return with_store(site, _within(Path(name).parent, site.store.database or f"{Path(name).stem}.sqlite"))


def with_fleet_store(site: Site) -> Site:
    """Resolve the store of a fleet, which has a store unless the site file disables it.

    By default the store runs on the gateway's host, because the gateway must be able to read its file.
    """
    if site.store is not None and not site.store.enabled:
        return replace(site, store=None)
    database = _within(Path(FLEET_FOLDER), (site.store and site.store.database) or "store.sqlite")
    store = with_store(site, database).store
    assert store is not None
    return replace(site, store=replace(store, host=store.host or site.gateway.host))


def _within(folder: Path, text: str) -> str:
    database = database_named(text, "store.database")
    return database if is_url(database) else str((folder / database).absolute())
