"""Defines Role, which is one row of the table of roles, and the supplies that a role's builder is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import Any, NamedTuple

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Message
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.broker.transport.credential import Credential
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.run import Run
from dopplernet.hardware.drivers.driver import Job


@dataclass(frozen=True)
class Supplies:
    """What a builder gets to make one node's actor."""

    runtime: Runtime
    run: Run
    devices: Mapping[Job, Any]  # each has the protocol that goes with its job
    scenery: Callable[[], Scenery]  # made on demand, as few roles need it
    is_restart: bool
    credential: Credential | None

    @property
    def site(self) -> Site:
        return self.run.site


class Key(Enum):
    """A placeholder for one level of a topic, which is filled in for each member."""

    ANY = auto()
    OWN_ID = auto()
    RADAR_TARGET = auto()  # the name under which the site's radars report


class Access(NamedTuple):
    """The right to read or write one type of message, on topics that begin with `keys`, in sites where `when` holds."""

    kind: type[Message]
    keys: tuple[Key, ...]
    when: Callable[[Site], bool]


def topic(kind: type[Message], *keys: Key, when: Callable[[Site], bool] = lambda _: True) -> Access:
    return Access(kind, keys, when)


class Stage(IntEnum):
    """The launcher starts processes in this order, and stops them in the reverse order."""

    # The recorder and the store must see every message, so they get time to catch up before they stop.
    ARCHIVE = auto()
    # The world hosts the simulated devices that other nodes open.
    WORLD = auto()
    NODE = auto()


class Need(Enum):
    """Something that a process needs from its host. A systemd unit gets nothing that its role does not need."""

    STATE_FOLDER = auto()
    RECORDINGS_FOLDER = auto()
    DATABASE = auto()
    COMPILED_TRACKER = auto()


@dataclass(frozen=True)
class Role:
    """One kind of process.

    If the site file has a section with the role's name, each entry there is a node, on the host that it names.
    Otherwise the role has one node, whose id is the role's name, on the broker's host.
    """

    name: str
    build: Callable[[Supplies], Actor]
    # These topics are in addition to clock sync, health, and what an emulated device exchanges with the world.
    reads: Sequence[Access] = ()
    writes: Sequence[Access] = ()
    runs_in: Callable[[Run], bool] = lambda _: True
    needs: Sequence[Need] = ()
    stage: Stage = Stage.NODE
    # True if no fix waits for this role, so that it need not preempt another process when it wakes.
    is_background: bool = False
    # True if this role's clock already shows site time, so that it does not sync with the scheduler.
    has_site_time: Callable[[Run], bool] = lambda _: False
