"""Every message on the bus. docs/reference/messages.md describes the wire format.

Times are site time, in seconds. A field may be added if it has a default; any other change needs a new
wire version.
"""

from __future__ import annotations

from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

# The bounds refuse NaN and infinities, and keep the square of any value finite.
Real = Annotated[float, Meta(ge=-1e12, le=1e12)]
Size = Annotated[float, Meta(ge=0, le=1e12)]
Span = Annotated[float, Meta(ge=1e-6, le=3600)]
Count = Annotated[int, Meta(ge=0)]
Id = Annotated[str, Meta(min_length=1, max_length=64)]
Sampling = Literal["iq", "iq-search", "rssi", "rssi-sweep", "radar", "radar-list"]
MAX_WAYPOINTS = 1000
MAX_SPEEDS = 16
# The window of a reading whose true window is not known.
INSTANT_S = 1e-6


class Message(Struct, frozen=True, tag_field="type", tag=str.lower):
    pass


class SyncRequest(Message, frozen=True):
    node: Id
    sent_s: Real  # on the node's own clock
    site_s: Real | None = None  # as the node has it, from which a scheduler that has restarted carries on


class SyncReply(Message, frozen=True):
    node: Id
    sent_s: Real
    site_s: Real


class Date(Message, frozen=True):
    """Site time and Unix time at one moment. Until the date is sure, a later one may correct it."""

    time_s: Real
    utc_s: Annotated[float, Meta(ge=-1e10, le=1e11)]
    is_sure: bool


class Health(Message, frozen=True):
    """Each process reports this once a second. The counts run from its start."""

    node: Id
    role: Id
    state: Literal["syncing", "up", "offline"]
    clock_offset_s: Real = 0.0  # site time less the node's own
    round_trip_s: Size = 0.0  # to the scheduler, a recent worst case
    counts: dict[str, Count] = {}
    warnings: tuple[str, ...] = ()
    instance: Real = 0.0  # tells two processes with one id apart


class Place(Struct, frozen=True, omit_defaults=True):
    x_m: Real
    y_m: Real
    sigma_m: Size
    time_s: Real
    z_m: Real | None = None
    sigma_z_m: Size | None = None


class Request(Message, frozen=True):
    """A moving tag repeats this to get rounds, and sends `moving=False` when it comes to rest."""

    tag: Id
    moving: bool
    woke_s: Real
    last_known: Place | None = None
    has_carrier: bool = True  # a tag that only measures ranges needs no window
    tracks_itself: bool = False  # a robot needs no estimator


class Carrier(Struct, frozen=True):
    node: Id
    frequency_hz: Size
    beat_hz: Real = 0.0  # what a tag's should be, which tells it from the others in its window
    receivers: tuple[Id, ...] | None = None  # those that report on this tag, unless all do


class Grant(Message, frozen=True):
    """One window. The tags and the assistant key their carriers for it, and the receivers sample it."""

    start_s: Real
    window_s: Span
    tags: tuple[Carrier, ...]
    assistant: Carrier
    receivers: tuple[Id, ...]
    calibrating: bool = False
    staggered: bool = False  # the assistant begins alone, and the tags take equal turns beside it
    sent_s: Real = 0.0

    @property
    def end_s(self) -> float:
        return self.start_s + self.window_s

    @property
    def middle_s(self) -> float:
        return self.start_s + self.window_s / 2

    def receivers_of(self, tag: Carrier) -> tuple[str, ...]:
        return self.receivers if tag.receivers is None else tag.receivers


Speeds = Annotated[tuple[Real, ...], Meta(max_length=MAX_SPEEDS)]


class ReadingMessage(Message, frozen=True, tag="reading"):
    """What one node measured in one window. It names its round fully, so a lost grant costs nothing more."""

    node: Id
    target: Id
    kind: Id
    value: Real | None  # None: nothing was heard, so do not wait for this node
    time_s: Real  # the middle of the window
    window_s: Span
    round_size: Count
    calibrating: bool = False
    # From the inlet or a played log: no request comes before it, and it may be late. Unset, it is not sent.
    external: bool | UnsetType = UNSET
    reference: Id | UnsetType = UNSET  # the other node of a difference
    # By which the node hears the assistant above its setting. It is sent only if that is too far for channels.
    offset_hz: Real | UnsetType = UNSET
    # All that a radar lists, of nobody in particular. `value` is then the strongest.
    speeds_mps: Speeds | UnsetType = UNSET


class Upload(Message, frozen=True):
    """From the gateway to the inlet: the body of one HTTP request, unread. One that is too long is cut short."""

    id: Id
    body: bytes


class UploadResult(Message, frozen=True):
    id: Id
    accepted: Count
    refused: dict[Id, Count] = {}  # by the name of the counter
    causes: tuple[str, ...] = ()


class Fix(Message, frozen=True, omit_defaults=True):
    target: Id
    time_s: Real
    window_s: Span
    x_m: Real
    y_m: Real
    vx_mps: Real
    vy_mps: Real
    covariance_m2: tuple[Size, Real, Size]  # xx, xy, yy
    sigma_m: Size
    age_s: Real  # since `time_s`, when it was published
    readings_used: Count
    status: Id
    # Only in three dimensions, and otherwise not sent.
    z_m: Real | None = None
    vz_mps: Real | None = None
    sigma_z_m: Size | None = None


class Receipt(Message, frozen=True):
    """A fix as it reached its mobile node."""

    target: Id
    fix: Fix
    latency_s: Real  # from the window's end to arrival


class Crossing(Message, frozen=True):
    target: Id
    zone: Id
    event: Literal["enter", "leave"]
    time_s: Real


class Order(Message, frozen=True):
    """Sends a robot through these waypoints, in place of those that it had. With none, it stops."""

    robot: Id
    id: Id  # it obeys each once
    time_s: Real
    waypoints_m: Annotated[tuple[tuple[Real, Real], ...], Meta(max_length=MAX_WAYPOINTS)]
    sender: Annotated[str, Meta(max_length=64)] = ""  # new each time that a sender starts
    seq: Count = 0  # counts that sender's orders
    # A goto was given no earlier than this, by the clock in the robot's `Progress`.
    boot: Annotated[str, Meta(max_length=64)] = ""
    uptime_s: Real = 0.0


class Progress(Message, frozen=True):
    robot: Id
    state: Id
    reason: str  # why it has halted
    route_m: tuple[tuple[Real, Real], ...]  # where its present leg began, and the waypoints ahead
    heading_rad: Real | None
    order: str = ""  # the id of the last that it got
    refusal: str = ""  # why it did not obey that, or no longer does
    boot: Annotated[str, Meta(max_length=64)] = ""  # new each time that the robot starts
    uptime_s: Size = 0.0  # on its own clock, which owes nothing to site time


class Sighting(Message, frozen=True):
    """From a tag to one of the anchors that answered it: all the ranges of that moment, as (time, node, metres)."""

    node: Id
    target: Id
    ranges: tuple[tuple[Real, Id, Real], ...]


class SurveyNote(Message, frozen=True):
    """From a neighbour to `node`. Points are (x, y, variance), in the frame that `founder` began at `founded_s`."""

    node: Id
    neighbour: Id
    founded_s: Real
    founder: Id
    own: tuple[Real, Real, Size] | None  # where the neighbour is
    yours: tuple[Real, Real, Size] | None  # where its patch puts `node`
    landmarks: dict[Id, tuple[Real, Real, Real]]  # (time, x, y) of surveyed and taped nodes


class Placed(Message, frozen=True):
    """Where an anchor has found itself to be, as (x, y, sigma). Places agree only within one frame."""

    node: Id
    place: tuple[Real, Real, Size] | None
    frame: str = ""  # "site", once surveyed nodes have fixed it
    reason: str = ""  # why it has no place, and where to walk
    range_offset_m: Real | UnsetType = UNSET  # by which its ranges read long. Unset, it is not sent


class Recall(Message, frozen=True):
    """Asks the store what it remembers of this node, or of all."""

    node: Id
    everything: bool = False


class Remembered(Message, frozen=True):
    """A target's last stored fix. If that is of an earlier run, its time is below zero."""

    target: Id
    fix: Fix
    zones: tuple[Id, ...] = ()
    is_at_rest: bool = False


class RememberedPlace(Message, frozen=True):
    """An anchor's place in the stored survey, as (x, y, sigma), and those of the nodes that fix its frame."""

    node: Id
    place: tuple[Real, Real, Size]
    frame: str
    landmarks: dict[Id, tuple[Real, Real]] = {}
    range_offset_m: Real | UnsetType = UNSET


class Resend(Message, frozen=True):
    """A store that starts asks for the fixes that it may have missed."""

    node: Id


class Resent(Message, frozen=True):
    node: Id
    fixes: tuple[Fix, ...]


class TruePose(Struct, frozen=True, array_like=True):
    target: Id
    x_m: Real
    y_m: Real
    z_m: Real
    vx_mps: Real
    vy_mps: Real


class Truth(Message, frozen=True):
    """Where the emulated world has its targets. It is for scoring and display; no node reads it."""

    time_s: Real
    poses: tuple[TruePose, ...]


class DeviceMessage(Message, frozen=True):
    """Between an emulated device and the world. These stand for physics, so emulated loss spares them."""

    node: Id


class Keyed(DeviceMessage, frozen=True):
    """A carrier is on until `end_s`. Sent again with the same start, it cuts that carrier short."""

    frequency_hz: Size
    start_s: Real
    end_s: Real
    power_dbm: Real = 0.0


class Listen(DeviceMessage, frozen=True):
    """A receiver or a radar samples this window."""

    frequency_hz: Size
    start_s: Real
    end_s: Real
    sampling: Sampling


class Heard(DeviceMessage, frozen=True):
    start_s: Real
    value: Real | None  # a beat or a range rate
    collided: bool
    tones: tuple[tuple[Real, Real], ...] = ()  # offset in Hz, and SNR in dB
    bursts: tuple[tuple[Real, Real, Real], ...] | UnsetType = UNSET  # offset in Hz, and times from the start
    speeds_mps: Speeds | UnsetType = UNSET


class Ping(DeviceMessage, frozen=True):
    """A tag asks for its ranges."""

    time_s: Real


class Echoes(DeviceMessage, frozen=True):
    time_s: Real
    ranges_m: dict[Id, Real]


class Shaken(DeviceMessage, frozen=True):
    """The node's accelerometer feels motion."""


class Drive(DeviceMessage, frozen=True):
    left_mps: Real
    right_mps: Real


class Bumped(DeviceMessage, frozen=True):
    """The robot's bumper is pressed."""
