"""The names that people who carry nothing are given."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

# Under this name, radars send the speeds of nobody in particular.
PEOPLE = "people"


def person_names() -> Iterator[str]:
    return (f"person-{number}" for number in itertools.count(1))


# A site uses these again and again, since each name takes room in the store, on the map and in a broker.
LIVE_NAMES = tuple(itertools.islice(person_names(), 32))
