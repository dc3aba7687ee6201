"""One run of a site: the site file, the mode that it runs in, and its seed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from dopplernet.broker.time.clock import Clock
from dopplernet.deploy.site.schema import Equipped, Site
from dopplernet.deploy.wiring.playback import Playback


class Mode(Enum):
    """Where a run's processes are, and where its readings come from.

    Unless a log is played, a node that names no device is emulated.
    """

    # Each node is a systemd unit on its own host, and drives the devices that it names.
    FLEET = auto()
    # Each node is a process on this machine, and drives the devices that it names.
    LOCAL = auto()
    # As LOCAL, but the drivers talk to simulators of their devices.
    SIMULATED = auto()
    # All nodes share one process on virtual time, and every device is emulated.
    VIRTUAL = auto()
    # Each node is a process on this machine, and plays its rows of a log.
    PLAYED = auto()
    # As PLAYED, but in one process on virtual time.
    PLAYED_VIRTUAL = auto()

    @property
    def is_virtual(self) -> bool:
        """True if the run has no sockets, and does not keep pace with the wall clock."""
        return self in (Mode.VIRTUAL, Mode.PLAYED_VIRTUAL)

    @property
    def plays_log(self) -> bool:
        return self in (Mode.PLAYED, Mode.PLAYED_VIRTUAL)

    @property
    def uses_real_devices(self) -> bool:
        return self in (Mode.FLEET, Mode.LOCAL)

    @property
    def shares_clock(self) -> bool:
        """True if all nodes are on one machine, and count time from the run's start."""
        return self is not Mode.FLEET


class Member(NamedTuple):
    """One process of a run."""

    id: str
    role: str


@dataclass(frozen=True)
class Run:
    """All that any of a run's processes needs to build its actor."""

    site: Site
    recording: Path | None
    seed: int = 0
    mode: Mode = Mode.VIRTUAL
    playback: Playback | None = None  # in the modes that play a log
    state_folder: Path | None = None  # for what must outlast a reboot
    zero_utc_s: float | None = None  # the date of site time 0, if the run does not keep pace with the wall clock

    def __post_init__(self) -> None:
        if self.mode.plays_log != (self.playback is not None):
            raise ValueError(f"a run in the mode {self.mode.name} {'needs' if self.mode.plays_log else 'takes no'} log")

    @classmethod
    def of_fleet(cls, site: Site) -> Run:
        """Return the run of a deployed site, for commands that only describe it."""
        return cls(site, Path(), mode=Mode.FLEET)

    def for_member(self, member: Member) -> Run:
        """Return the same run, without the rows of the log that other nodes play."""
        return replace(self, playback=self.playback.for_node(member.id)) if self.playback else self

    def has_world(self) -> bool:
        """True if the run needs the process that emulates motion and radio physics."""
        if self.mode.uses_real_devices:
            return self.site.has_emulated_nodes()
        return not self.mode.plays_log

    def is_real(self, node: Equipped) -> bool:
        """True if the node drives real hardware in this run."""
        return bool(node.device) and self.mode.uses_real_devices

    def emulates_network(self) -> bool:
        """True if `[emulation]` adds loss and delay to messages. It never does on a fleet, or where all is real."""
        return self.mode is not Mode.FLEET and (self.has_world() or self.mode.plays_log)

    def clock(self) -> Clock:
        """Return a clock that shows site time, once its origin is set."""
        return self.playback.clock() if self.playback else Clock()

    def target_heights_m(self) -> Mapping[str, float]:
        return self.playback.heights_m if self.playback else self.site.target_heights_m()

    def describe_devices(self) -> str:
        """Says where the readings come from, in words for the user."""
        has_devices = any(node.device for _, node in self.site.equipped())
        if self.mode.plays_log:
            return "readings from a log"
        if self.site.inlet and not self.has_world() and not has_devices:
            return "readings from the inlet"
        if self.mode is Mode.VIRTUAL or not has_devices:
            return "emulated devices"
        kind = "simulated" if self.mode is Mode.SIMULATED else "real"
        return f"{kind} and emulated devices" if self.site.has_emulated_nodes() else f"{kind} devices"
