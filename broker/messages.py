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
    """The base class of all messages. On the wire, the field `type` holds the class's name in lower case."""


class SyncRequest(Message, frozen=True):
    """A node asks the scheduler for site time."""

    node: Id
    sent_s: Real  # on the node's own clock
    site_s: Real | None = None  # the node's estimate, from which a restarted scheduler recovers site time


class SyncReply(Message, frozen=True):
    """The scheduler's answer to a `SyncRequest`. It repeats the request's `sent_s`."""

    node: Id
    sent_s: Real
    site_s: Real


class Date(Message, frozen=True):
    """Site time and Unix time at one moment. Unless `is_sure` is set, a later `Date` may correct this one."""

    time_s: Real
    utc_s: Annotated[float, Meta(ge=-1e10, le=1e11)]
    is_sure: bool


class Health(Message, frozen=True):
    """Each process reports this once a second. The counts run from its start."""

    node: Id
    role: Id
    state: Literal["syncing", "up", "offline"]
    clock_offset_s: Real = 0.0  # site time minus the node's clock
    round_trip_s: Size = 0.0  # to the scheduler, a recent worst case
    counts: dict[str, Count] = {}
    warnings: tuple[str, ...] = ()
    instance: Real = 0.0  # tells two processes with one id apart


class Place(Struct, frozen=True, omit_defaults=True):
    """Where a target was at one time."""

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
    """One transmitter's part in a grant."""

    node: Id
    frequency_hz: Size
    beat_hz: Real = 0.0  # the beat expected of a tag, which tells it from the other tags in its window
    receivers: tuple[Id, ...] | None = None  # the receivers that report on this tag. None means all


class Grant(Message, frozen=True):
    """Assigns one window, in which the tags and the assistant transmit and the receivers sample."""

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
    """What one node measured in one window.

    The message describes its round in full, so the estimator can use it without having seen the grant.
    """

    node: Id
    target: Id
    kind: Id
    value: Real | None  # None: nothing was heard, so do not wait for this node
    time_s: Real  # the middle of the window
    window_s: Span
    round_size: Count
    calibrating: bool = False
    # True for a reading from the inlet or a played log, which follows no request and may be late. Here and below, an
    # unset field is not sent.
    external: bool | UnsetType = UNSET
    reference: Id | UnsetType = UNSET  # the second node of a range difference or a bistatic reading
    # How far above its set frequency the node hears the assistant. Sent only if too large for channels to work.
    offset_hz: Real | UnsetType = UNSET
    # Every speed that a radar lists, not yet assigned to targets. `value` is then the strongest of them.
    speeds_mps: Speeds | UnsetType = UNSET


class Upload(Message, frozen=True):
    """The unparsed body of one HTTP request, from the gateway to the inlet. An overlong body is truncated."""

    id: Id
    body: bytes


class UploadResult(Message, frozen=True):
    """The inlet's answer to an `Upload`: how many readings it accepted, and why it refused the others."""

    id: Id
    accepted: Count
    refused: dict[Id, Count] = {}  # by the name of the counter
    causes: tuple[str, ...] = ()


class Fix(Message, frozen=True, omit_defaults=True):
    """A target's estimated position and velocity."""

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
    # These are sent only when tracking in three dimensions.
    z_m: Real | None = None
    vz_mps: Real | None = None
    sigma_z_m: Size | None = None


class Receipt(Message, frozen=True):
    """A fix as it reached its mobile node."""

    target: Id
    fix: Fix
    latency_s: Real  # from the window's end to arrival


class Crossing(Message, frozen=True):
    """A target has entered or left a zone."""

    target: Id
    zone: Id
    event: Literal["enter", "leave"]
    time_s: Real


class Order(Message, frozen=True):
    """Sends a robot through these waypoints, which replace its earlier ones. An empty list stops the robot."""

    robot: Id
    id: Id  # the robot obeys each id only once
    time_s: Real
    waypoints_m: Annotated[tuple[tuple[Real, Real], ...], Meta(max_length=MAX_WAYPOINTS)]
    sender: Annotated[str, Meta(max_length=64)] = ""  # new each time that a sender starts
    seq: Count = 0  # counts that sender's orders
    # The order was given no earlier than this time, which is on the clock that the robot reports in `Progress`.
    boot: Annotated[str, Meta(max_length=64)] = ""
    uptime_s: Real = 0.0


class Progress(Message, frozen=True):
    """A robot's report of what it is doing."""

    robot: Id
    state: Id
    reason: str  # why it has halted
    route_m: tuple[tuple[Real, Real], ...]  # where its present leg began, and the waypoints ahead
    heading_rad: Real | None
    order: str = ""  # the id of the last order that it received
    refusal: str = ""  # why it refused that order, or gave it up
    boot: Annotated[str, Meta(max_length=64)] = ""  # new each time that the robot starts
    uptime_s: Size = 0.0  # on the robot's clock, which is independent of site time


class Sighting(Message, frozen=True):
    """All the ranges that a tag measured at one moment, as (time, node, metres).

    The tag sends a copy to each anchor that answered.
    """

    node: Id
    target: Id
    ranges: tuple[tuple[Real, Id, Real], ...]


class SurveyNote(Message, frozen=True):
    """What a neighbour tells `node` in a distributed survey.

    Points are (x, y, variance), in the frame that the node `founder` began at `founded_s`.
    """

    node: Id
    neighbour: Id
    founded_s: Real
    founder: Id
    own: tuple[Real, Real, Size] | None  # where the neighbour is
    yours: tuple[Real, Real, Size] | None  # where the neighbour's local map puts `node`
    landmarks: dict[Id, tuple[Real, Real, Real]]  # (time, x, y) of surveyed and taped nodes


class Placed(Message, frozen=True):
    """An anchor's surveyed position, as (x, y, sigma). Positions can be compared only within one frame."""

    node: Id
    place: tuple[Real, Real, Size] | None
    frame: str = ""  # "site", once surveyed nodes have fixed it
    reason: str = ""  # why it has no place, and where to walk
    range_offset_m: Real | UnsetType = UNSET  # how much too long its ranges read. Not sent if unset


class Recall(Message, frozen=True):
    """Asks the store what it remembers of this node or, with `everything`, of all nodes."""

    node: Id
    everything: bool = False


class Remembered(Message, frozen=True):
    """A target's last stored fix. A fix from an earlier run has a negative time."""

    target: Id
    fix: Fix
    zones: tuple[Id, ...] = ()
    is_at_rest: bool = False


class RememberedPlace(Message, frozen=True):
    """An anchor's place in the stored survey, as (x, y, sigma), and the places of the nodes that fix its frame."""

    node: Id
    place: tuple[Real, Real, Size]
    frame: str
    landmarks: dict[Id, tuple[Real, Real]] = {}
    range_offset_m: Real | UnsetType = UNSET


class Resend(Message, frozen=True):
    """A store that starts asks for the fixes that it may have missed."""

    node: Id


class Resent(Message, frozen=True):
    """A node's answer to `Resend`: its recent fixes."""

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
    """A message between an emulated device and the world. It stands for physics, so emulated loss spares it."""

    node: Id


class Keyed(DeviceMessage, frozen=True):
    """A carrier is on until `end_s`. A second message with the same `start_s` cuts that carrier short."""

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
    """The world's answer to `Listen`: what the receiver or radar measured."""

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
    """The world's answer to `Ping`: the range to each anchor that is in reach."""

    time_s: Real
    ranges_m: dict[Id, Real]


class Shaken(DeviceMessage, frozen=True):
    """The node's accelerometer feels motion."""


class Drive(DeviceMessage, frozen=True):
    """A robot sets the speeds of its wheels."""

    left_mps: Real
    right_mps: Real


class Bumped(DeviceMessage, frozen=True):
    """The robot's bumper is pressed."""
