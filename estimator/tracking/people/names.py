"""The names that are given to people who carry no tag."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

# The target under which radars publish speeds that are not assigned to anyone.
PEOPLE = "people"


def person_names() -> Iterator[str]:
    return (f"person-{number}" for number in itertools.count(1))


# A running site reuses these names, since each name takes room in the store, on the map and in a broker.
LIVE_NAMES = tuple(itertools.islice(person_names(), 32))
