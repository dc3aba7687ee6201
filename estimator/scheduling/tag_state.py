"""What the scheduler knows of one tag: where it is, and how it is tuned against each assistant."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dopplernet.estimator.radio.tuning import SWEEP_STEPS, Tuning, agreed_beat_hz
from dopplernet.estimator.scheduling.coverage import Coverage, Position

# A crystal that was not heard for this long may have drifted out of its lane.
TUNING_LIFE_S = 60.0
# After this many windows that no anchor heard, the tag is calibrated again, and another assistant is tried.
SILENT_WINDOWS = 3
FORGIVEN_WINDOWS = 0.05
# A tag that nobody hears spreads each further sweep over this long, so that it takes little from the rest.
UNHEARD_SWEEP_S = 22.0
# Bad timing may be why a tag was missed, so one in this many of its calibrations gives it a longer turn.
LONG_TURNS_EVERY = 3
RECENT_WINDOWS = 16
# Another assistant takes over once it is this much nearer.
HANDOVER_M = 4.0
# A second assistant must be within this fraction of the reach, or too few receivers would hear both it and the tag.
SPARE_FRACTION = 0.6
# A tag may have sped up since its last fix, so its top speed is taken as this, or as `SPEEDING_UP` times its speed.
MIN_TOP_SPEED_MPS = 2.0
SPEEDING_UP = 1.5


@dataclass
class Pairing:
    """The state of one tag's tuning against one assistant."""

    tuning: Tuning = field(default_factory=Tuning)
    heard_s: float = -math.inf
    silent_windows: float = 0.0
    misses: int = 0  # failed calibrations in a row

    def is_tuned(self, now_s: float) -> bool:
        return self.tuning.locked and now_s - self.heard_s <= TUNING_LIFE_S

    def wants_long_turn(self) -> bool:
        return (self.misses + 1) % LONG_TURNS_EVERY == 0


class Sent(NamedTuple):
    """How the tag was set for one window."""

    pairing: Pairing
    steps: int
    has_sign: bool
    calibrating: bool
    may_collide: bool


@dataclass
class TagState:
    served_s: float  # the time of its last round, or of its waking
    sweep: Sequence[int] = SWEEP_STEPS
    rounds: int = 0
    lease_ends_s: float = -math.inf
    # A calibration window is planned from the last one's readings, so it waits for them until this time.
    held_until_s: float = -math.inf
    position_m: Position | None = None
    sigma_m: float = math.inf
    speed_mps: float = 1.0
    placed_s: float = -math.inf
    assistant: str = ""
    assistants_wanted: int = 1
    pairings: dict[str, Pairing] = field(default_factory=dict)
    sent: dict[float, Sent] = field(default_factory=dict)  # by the window's middle

    def place(self, position_m: Position, sigma_m: float, time_s: float) -> None:
        if time_s >= self.placed_s:
            self.position_m = position_m
            self.sigma_m = sigma_m
            self.placed_s = time_s

    def doubt_m(self, time_s: float) -> float:
        """Return how far from its last known position the tag may be at this time."""
        return 3 * self.sigma_m + max(MIN_TOP_SPEED_MPS, SPEEDING_UP * self.speed_mps) * (time_s - self.placed_s)

    def pairing(self, assistant: str) -> Pairing:
        if assistant not in self.pairings:
            self.pairings[assistant] = Pairing(Tuning(sweep=self.sweep))
        return self.pairings[assistant]

    def rank_assistants(self, assistants: Collection[str], coverage: Coverage) -> list[str]:
        """Choose the tag's assistant, and return it followed by any spares.

        The nearest is best, unless no anchor hears the tag against it.
        """

        def distance_m(name: str) -> float:
            return math.dist(coverage.assistants_m[name], self.position_m) if self.position_m else 0.0

        def unfitness(name: str) -> tuple[float, float]:
            silent = self.pairings[name].silent_windows if name in self.pairings else 0
            head_start_m = HANDOVER_M if name == self.assistant else 0.0
            return silent // SILENT_WINDOWS, distance_m(name) - head_start_m

        self.assistant, *others = sorted(assistants, key=unfitness)[: self.assistants_wanted]
        near_m = SPARE_FRACTION * coverage.reach_m
        return [self.assistant, *(name for name in others if distance_m(name) < near_m and not unfitness(name)[0])]

    def send(self, middle_s: float, sent: Sent) -> None:
        self.sent[middle_s] = sent
        if len(self.sent) > RECENT_WINDOWS:
            del self.sent[next(iter(self.sent))]

    def hear(self, middle_s: float, beats_hz: Sequence[float]) -> None:
        if (sent := self.sent.pop(middle_s, None)) is None:
            return
        pairing = sent.pairing
        if sent.calibrating:
            self.held_until_s = -math.inf
        if (beat_hz := agreed_beat_hz(beats_hz)) is not None:
            for other in self.pairings.values():  # so that every assistant is eventually tried again
                other.silent_windows = max(0, other.silent_windows - FORGIVEN_WINDOWS)
            pairing.tuning.hear(beat_hz, sent.steps, has_sign=sent.has_sign)
            pairing.heard_s = middle_s
            pairing.silent_windows = 0
            pairing.misses = 0
        elif not sent.may_collide:
            pairing.silent_windows += 1
            if sent.calibrating:
                pairing.tuning.miss()
                pairing.misses += 1
            elif pairing.silent_windows >= SILENT_WINDOWS:
                pairing.tuning.locked = False
            if self.is_unheard():
                self.held_until_s = middle_s + UNHEARD_SWEEP_S / len(self.sweep)

    def is_unheard(self) -> bool:
        return min((pairing.silent_windows for pairing in self.pairings.values()), default=0) >= len(self.sweep) + 1
