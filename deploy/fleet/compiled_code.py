"""Where a host keeps the compiled tracker. Only Numba imports this, when its environment names it."""

from __future__ import annotations

from numba.core.caching import UserProvidedCacheLocator


class SharedByReleases(UserProvidedCacheLocator):
    """Numba goes by the source's folder, so each deploy would compile again. Our files' names hold a digest."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return "tracker"
