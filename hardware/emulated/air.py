"""Models who transmits, when and on what frequency, and what a receiver measures at the depth `readings`."""

from __future__ import annotations

import itertools
import math
import random
import statistics
from collections import deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dopplernet.broker.messages import Heard, Keyed, Listen
from dopplernet.estimator.radio.tuning import BEAT_BAND_HZ, CHANNEL_HZ, RADIO_STEP_HZ, SEARCH_HZ
from dopplernet.estimator.scheduling.coverage import PATH_LOSS_EXPONENT
from dopplernet.estimator.signal.beat import RSSI_BAND_HZ
from dopplernet.estimator.signal.bursts import SHORTEST_S
from dopplernet.hardware.emulated.fading import spectral_peaks
from dopplernet.hardware.emulated.interferers import Interferer
from dopplernet.hardware.emulated.room import Tracer
from dopplernet.hardware.emulated.route import Body

NOISE_WINDOW_S = 0.4
# A receiver finds no carrier that fills less of its window than this.
MIN_FRACTION = 0.5
MEMORY_S = 6.0  # longer than any window
KEYINGS_KEPT = 16
TCXO_PPM = 1.0
# What the signal processing achieves on raw samples; `bench_signal` measures these.
IQ_RANGE_DB = 45.0
RSSI_RANGE_DB = 25.0
MIN_GAP_HZ = 100.0
MIN_GAP_BINS = 8


@dataclass(frozen=True)
class Radio:
    """The physical settings that all emulated radios share."""

    wave_speed_mps: float
    noise_hz: float  # of one reading over 0.4 s
    crystal_error_hz: float
    crystal_walk_hz: float  # the standard deviation of the beat's random walk in one round
    range_m: float
    tracer: Tracer | None = None  # in a room
    receiver_ppm: float | None = None  # without it, I/Q receivers have a TCXO, and RSSI receivers are exact
    timing_error_s: float = 0.0
    hum_dbc: float | None = None  # the level of each sideband that mains hum puts on a carrier


class Arrival(NamedTuple):
    """One carrier as it reaches a receiver."""

    carrier: Keyed
    level_dbm: float
    receded_m: float | None = None  # the path's apparent growth over the window, with a room's echoes


def path_loss_db(distance_m: float, wavelength_m: float) -> float:
    """Return the path loss: that of free space for the first metre, and steeper beyond, as near the ground."""
    return 20 * math.log10(2 * math.tau / wavelength_m) + 10 * PATH_LOSS_EXPONENT * math.log10(max(distance_m, 1.0))


class Air:
    """Remembers the recent carriers, and works out what each receiver hears of them."""

    def __init__(
        self,
        radio: Radio,
        bodies: Mapping[str, Body],
        assistants: Collection[str],
        seed: int,
        interferers: Sequence[Interferer] = (),
    ) -> None:
        self.interferers = {one.node: one for one in interferers}
        self.radio = radio
        self.bodies = bodies
        self._assistants = assistants
        # Each node has its own random stream, so its draws do not depend on the order in which nodes are served.
        self._random = {node: random.Random(f"{seed}/air/{node}") for node in bodies}
        self._errors = {node: draws.uniform(-1, 1) for node, draws in self._random.items()}
        self._crystals_hz = {node: error * radio.crystal_error_hz for node, error in self._errors.items()}
        self._timing_errors = {node: random.Random(f"{seed}/timing/{node}").uniform(-1, 1) for node in bodies}
        self._carriers: dict[str, deque[Keyed]] = {}

    def key(self, keyed: Keyed) -> None:
        """Record a carrier, at the frequency that the node's synthesiser and crystal really produce."""
        node, start_s = keyed.node, keyed.start_s
        own = self._carriers.setdefault(node, deque(maxlen=KEYINGS_KEPT))
        if own and own[0].start_s == start_s:
            frequency_hz = own.popleft().frequency_hz
        else:
            # Each of a beat's two crystals makes half of its walk's variance.
            self._crystals_hz[node] += self._random[node].gauss(0, self.radio.crystal_walk_hz / math.sqrt(2))
            frequency_hz = round(keyed.frequency_hz / RADIO_STEP_HZ) * RADIO_STEP_HZ + self._crystals_hz[node]
        own.appendleft(Keyed(node, frequency_hz, start_s, keyed.end_s, keyed.power_dbm))

    def lateness_s(self, node: str) -> float:
        """Return how much later the node's radio transmits or samples than the node believes."""
        return self._timing_errors[node] * self.radio.timing_error_s

    def error_ppm(self, receiver: str, *, is_iq: bool = True) -> float:
        """Return the error of a receiver's crystal, which sets both its tuning and its sample rate."""
        bound_ppm = self.radio.receiver_ppm
        if bound_ppm is None:
            bound_ppm = TCXO_PPM if is_iq else 0.0
        return self._errors[receiver] * bound_ppm

    def tuned_hz(self, receiver: str, frequency_hz: float, *, is_iq: bool = True) -> float:
        return frequency_hz * (1 + 1e-6 * self.error_ppm(receiver, is_iq=is_iq))

    def arrivals(self, receiver: str, band_hz: tuple[float, float], start_s: float, end_s: float) -> list[Arrival]:
        """Return the carriers that reach a receiver during a window, strongest first, at their open-field levels."""
        found = []
        receiver_m = self.bodies[receiver].position_m(start_s)
        foreign = [(node, one.messages(start_s, end_s)) for node, one in self.interferers.items()]
        for node, own in (*self._carriers.items(), *foreign):
            for carrier in own:
                if carrier.end_s <= start_s:
                    break
                if carrier.start_s < end_s and band_hz[0] < carrier.frequency_hz < band_hz[1]:
                    distance_m = math.dist(self.bodies[node].position_m(start_s), receiver_m)
                    if distance_m <= self.radio.range_m:
                        loss_db = path_loss_db(distance_m, self.radio.wave_speed_mps / carrier.frequency_hz)
                        found.append(Arrival(carrier, carrier.power_dbm - loss_db))
        return _strongest_first(found)

    def hear(self, listen: Listen) -> Heard:
        if listen.sampling == "iq-search":
            return self._search(listen)
        arrivals = self._within(listen, CHANNEL_HZ / 2)
        if listen.sampling != "iq":
            return self._hear_rssi(listen, arrivals)
        tones, collided = self._resolve(listen, arrivals)
        return Heard(listen.node, listen.start_s, None, collided, tuple(tones.values()))

    def _within(self, listen: Listen, reach_hz: float) -> list[Arrival]:
        tuned_hz = self.tuned_hz(listen.node, listen.frequency_hz, is_iq=listen.sampling.startswith("iq"))
        arrivals = self.arrivals(listen.node, (tuned_hz - reach_hz, tuned_hz + reach_hz), listen.start_s, listen.end_s)
        if self.radio.tracer and arrivals:
            return self._through_room(self.radio.tracer, [arrival.carrier for arrival in arrivals], listen)
        return arrivals

    def _search(self, listen: Listen) -> Heard:
        """Answer a wide search with the bursts that the receiver finds.

        A carrier is found if it can be resolved in any stretch of time in which no carrier goes on or off.
        """
        arrivals = self.arrivals(listen.node, (0, math.inf), listen.start_s, listen.end_s)
        edges_s = sorted({edge_s for arrival in arrivals for edge_s in _overlap_s(arrival.carrier, listen)})
        heard_hz: dict[Keyed, list[float]] = {}
        for start_s, end_s in itertools.pairwise(edges_s):
            if end_s - start_s >= SHORTEST_S / 2:
                stretch = replace(listen, start_s=start_s, end_s=end_s)
                for carrier, (offset_hz, _) in self._resolve(stretch, self._within(stretch, SEARCH_HZ))[0].items():
                    heard_hz.setdefault(carrier, []).append(offset_hz)
        bursts = []
        for carrier, offsets_hz in heard_hz.items():
            start_s, end_s = _overlap_s(carrier, listen)
            if end_s - start_s >= SHORTEST_S:
                bursts.append((statistics.fmean(offsets_hz), start_s - listen.start_s, end_s - listen.start_s))
        return Heard(listen.node, listen.start_s, None, collided=False, bursts=tuple(bursts))

    def _through_room(self, tracer: Tracer, carriers: Sequence[Keyed], listen: Listen) -> list[Arrival]:
        """Return the carriers as they arrive over all of a room's paths, strongest first.

        A carrier is lost if it is weaker than it would be in an open field at the end of the radio's range.
        """
        ways_m = np.array(
            [[self.bodies[one.node].position_m(time_s) for time_s in _overlap_s(one, listen)] for one in carriers]
        )
        wavelengths_m = self.radio.wave_speed_mps / np.array([carrier.frequency_hz for carrier in carriers])
        receiver_m = self.bodies[listen.node].position_m(listen.start_s)
        peaks = spectral_peaks(tracer, ways_m[:, 0], ways_m[:, 1], receiver_m, wavelengths_m)
        rows = zip(carriers, wavelengths_m.tolist(), peaks.receded_m.tolist(), peaks.gains_db.tolist(), strict=True)
        arrivals = []
        for carrier, wavelength_m, receded_m, gain_db in rows:
            loss_db = path_loss_db(1.0, wavelength_m) - gain_db
            if loss_db <= path_loss_db(self.radio.range_m, wavelength_m):
                arrivals.append(Arrival(carrier, carrier.power_dbm - loss_db, receded_m))
        return _strongest_first(arrivals)

    def _resolve(self, listen: Listen, arrivals: Sequence[Arrival]) -> tuple[dict[Keyed, tuple[float, float]], bool]:
        """Return each carrier's tone as (offset in Hz, SNR in dB), and whether there was a collision.

        A carrier gives no tone if it is too weak, too brief or too near another. Hearing a second assistant counts as a
        collision.
        """
        min_gap_hz = max(MIN_GAP_HZ, MIN_GAP_BINS / (listen.end_s - listen.start_s))
        carriers = sorted((arrival.carrier for arrival in arrivals), key=lambda carrier: carrier.frequency_hz)
        crowded = {
            carrier
            for low, high in itertools.pairwise(carriers)
            if high.frequency_hz - low.frequency_hz < min_gap_hz
            for carrier in (low, high)
        }
        floor_dbm = arrivals[0].level_dbm - IQ_RANGE_DB if arrivals else 0
        tuned_hz = self.tuned_hz(listen.node, listen.frequency_hz)
        scale = listen.frequency_hz / tuned_hz  # the crystal's error affects the sample rate too
        tones = {
            one.carrier: ((self._received_hz(one, listen) - tuned_hz) * scale, one.level_dbm - floor_dbm)
            for one in arrivals
            if one.level_dbm >= floor_dbm
            and one.carrier not in crowded
            and _fraction(one.carrier, listen) >= MIN_FRACTION
        }
        assistants = {carrier.node for carrier in carriers if carrier.node in self._assistants}
        return tones, (len(carriers) > 2 and bool(crowded)) or len(assistants) > 1

    def _hear_rssi(self, listen: Listen, arrivals: Sequence[Arrival]) -> Heard:
        """Return the beat that an RSSI receiver hears between two carriers. A third, however brief, spoils it."""
        nothing = Heard(listen.node, listen.start_s, None, collided=len(arrivals) > 2)
        if len(arrivals) != 2 or min(_fraction(arrival.carrier, listen) for arrival in arrivals) < MIN_FRACTION:
            return nothing
        strong, weak = arrivals
        beat_hz = abs(self._received_hz(strong, listen) - self._received_hz(weak, listen))
        low_hz, high_hz = BEAT_BAND_HZ if listen.sampling == "rssi" else RSSI_BAND_HZ
        if strong.level_dbm - weak.level_dbm > RSSI_RANGE_DB or not low_hz <= beat_hz <= high_hz:
            return nothing
        return Heard(listen.node, listen.start_s, beat_hz, collided=False)

    def _received_hz(self, arrival: Arrival, listen: Listen) -> float:
        """Return a carrier's received frequency, with noise that has half of a beat's variance.

        The Doppler shift comes from the change in path length, not from the trackers' models.
        """
        carrier, _, receded_m = arrival
        start_s, end_s = _overlap_s(carrier, listen)
        if receded_m is None:
            sender = self.bodies[carrier.node]
            own_m = self.bodies[listen.node].position_m(start_s)
            receded_m = math.dist(sender.position_m(end_s), own_m) - math.dist(sender.position_m(start_s), own_m)
        sigma_hz = self.radio.noise_hz * math.sqrt(NOISE_WINDOW_S / (end_s - start_s) / 2)
        shifted_hz = carrier.frequency_hz * (1 - receded_m / (end_s - start_s) / self.radio.wave_speed_mps)
        return self._random[listen.node].gauss(shifted_hz, sigma_hz)


def _strongest_first(arrivals: Iterable[Arrival]) -> list[Arrival]:
    return sorted(arrivals, key=lambda arrival: (-arrival.level_dbm, arrival.carrier.node))


def _overlap_s(carrier: Keyed, listen: Listen) -> tuple[float, float]:
    return max(listen.start_s, carrier.start_s), min(listen.end_s, carrier.end_s)


def _fraction(carrier: Keyed, listen: Listen) -> float:
    start_s, end_s = _overlap_s(carrier, listen)
    return (end_s - start_s) / (listen.end_s - listen.start_s)
