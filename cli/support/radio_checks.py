"""The radio measurements of `doctor`: a crystal's error, a quiet channel, and the Doppler shift of a waved tag."""

from __future__ import annotations

import asyncio
import contextlib
import math
import statistics
from collections import deque
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from typing import Any

import msgspec

from dopplernet.deploy.site.device_settings import devices_of
from dopplernet.deploy.site.schema import AssistantConfig, Equipped, Site
from dopplernet.estimator.radio.regions import band_of
from dopplernet.estimator.radio.tuning import FIRST_STEPS, RADIO_STEP_HZ, SEARCH_HZ
from dopplernet.estimator.signal.beat import TUNING_OFFSET_HZ, without_hum
from dopplernet.estimator.signal.occupancy import USABLE_FRACTION, Occupancy
from dopplernet.estimator.signal.tones import Samples, Tone, find_tones
from dopplernet.hardware.drivers.driver import DeviceError, Driver
from dopplernet.hardware.drivers.rtlsdr import Dongle
from dopplernet.hardware.drivers.support.stream import StreamDriver

PATIENCE_S = 15.0
WINDOW_S = 0.2
# At this rate, one scan covers the whole of the EU's band.
SCAN_RATE_HZ = 2_048_000
# A crystal's error is worth setting if its sigma is under USEFUL_PPM, and it is SIGMAS from the current setting.
USEFUL_PPM = 5.0
SIGMAS = 3.0
# The crystals' drift is fitted as a line through this many beats, which span several waves of an arm.
DRIFT_WINDOWS = 20
BAR_COLUMNS = 20
BAR_MPS = 2.0


@contextlib.asynccontextmanager
async def running(driver: Driver[Any]) -> AsyncIterator[None]:
    """Run the driver for the length of the block, which starts once the device works. It is left safe afterwards."""
    serving = asyncio.create_task(driver.run())
    try:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_S):
                await driver.working.wait()
        if not driver.working.is_set():
            raise DeviceError(driver.trouble or "there was no answer; check the wiring and the power")
        yield
    finally:
        serving.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await serving


def keyed_hz(site: Site, node: Equipped) -> float:
    """Return the frequency on which a node transmits. As in a run, a tag is one beat above the assistant."""
    steps = round(site.site.carrier_hz / RADIO_STEP_HZ) + (0 if isinstance(node, AssistantConfig) else FIRST_STEPS)
    return steps * RADIO_STEP_HZ


async def key(site: Site, node: Equipped, driver: Any, span_s: float) -> None:
    async with running(driver):
        print(f"  keying {keyed_hz(site, node) / 1e6:.6f} MHz for {span_s:g} s", flush=True)
        now_s = driver.context.clock.now_s()
        await driver.transmit(keyed_hz(site, node), now_s, now_s + span_s)
        if faults := [driver.trouble] if driver.trouble else driver.doubts():
            raise DeviceError(faults[0])


async def measure_crystal(driver: StreamDriver[Any], span_s: float) -> None:
    async with running(driver):
        driver.stay_awake(asyncio.get_running_loop().time() + span_s)
        await asyncio.sleep(span_s)
    if (rate := driver.buffer.measured_rate()) is None:
        print("  rate:    too few samples came to measure it; give a longer --duration")
        return
    set_ppm = driver.settings.ppm
    nominal_hz = driver.buffer.rate_hz / (1 + 1e-6 * set_ppm)
    ppm = 1e6 * (rate.hz / nominal_hz - 1)
    sigma_ppm = 1e6 * rate.sigma_hz / nominal_hz
    advice = f"set ppm = {ppm:.1f}" if abs(ppm - set_ppm) > SIGMAS * sigma_ppm else f"ppm = {set_ppm:g} will do"
    advice = advice if sigma_ppm < USEFUL_PPM else "give a longer --duration for a figure to set"
    print(f"  rate:    {rate.hz:.1f} a second, {ppm:+.1f} ± {sigma_ppm:.1f} ppm by this machine's clock; {advice}")


async def find_quiet_channel(dongle: Dongle[Any], span_s: float) -> None:
    carrier_hz = dongle.context.carrier_hz
    half_hz = USABLE_FRACTION * SCAN_RATE_HZ / 2
    low_hz, high_hz = band_of(carrier_hz)
    centre_hz = min(max(carrier_hz - TUNING_OFFSET_HZ, low_hz + half_hz), high_hz - half_hz)
    # In a narrow band, keep the dongle's DC spike away from the middle, where most other transmitters are.
    centre_hz = centre_hz if high_hz - low_hz > 2 * half_hz else (low_hz + high_hz) / 2 - TUNING_OFFSET_HZ
    scanner = type(dongle)(
        msgspec.structs.replace(dongle.settings, rate_hz=SCAN_RATE_HZ),
        replace(dongle.context, carrier_hz=centre_hz + TUNING_OFFSET_HZ),
    )
    occupancy = Occupancy(centre_hz, SCAN_RATE_HZ)
    async with running(scanner):
        async for _, samples in _windows(scanner, span_s):
            await asyncio.to_thread(occupancy.add, samples)
    if not occupancy.looks:
        print(f"  channel: not checked, as {SCAN_RATE_HZ} samples a second did not get through")
        return
    busy = occupancy.busy_fraction(carrier_hz)
    quiet = occupancy.quietest((low_hz, high_hz))
    said = f"was in use for {math.ceil(100 * busy)}% of" if busy else "was quiet for"
    advice = ""
    if quiet.busy_fraction < busy:
        advice = f"; set site.carrier_hz = {quiet.carrier_hz / 1e6:g}e6, which is quieter"
    print(f"  channel: {carrier_hz / 1e6:g} MHz {said} {span_s:g} s{advice}")


async def measure_transmitter(site: Site, node: Equipped, dongle: Dongle[Any], span_s: float) -> None:
    async with running(dongle):
        offsets_hz = [tones[0].frequency_hz async for _, tones in _tones(dongle, span_s) if tones]
    if len(offsets_hz) < span_s / WINDOW_S / 4:
        raise DeviceError(f"no steady carrier was heard; run `dopplernet doctor SITE {node.id} --key` meanwhile")
    error_hz = site.site.carrier_hz + statistics.median(offsets_hz) - keyed_hz(site, node)
    carrier = next((one for one in devices_of(node) if one.driver.job == "carrier"), None)
    ppm = 1e6 * error_hz / site.site.carrier_hz + getattr(carrier and carrier.settings, "ppm", 0.0)
    print(f"  crystal: {node.id} is {error_hz:+.0f} Hz off, by this receiver; set its ppm = {ppm:.1f}")


async def show_doppler(site: Site, dongle: Dongle[Any], span_s: float) -> None:
    """Print the Doppler shift of the beat between the two strongest carriers.

    There is no telling which carrier is the tag's, so the sign of the shift is arbitrary.
    """
    wavelength_m = site.site.wave_speed_mps / site.site.carrier_hz
    recent: deque[tuple[float, float]] = deque(maxlen=DRIFT_WINDOWS)
    shifts_hz: list[float] = []
    async with running(dongle):
        print("  time_s    beat_hz  shift_hz  speed_mps", flush=True)
        async for time_s, tones in _tones(dongle, span_s):
            if len(tones) < 2:
                continue
            beat_hz = abs(tones[0].frequency_hz - tones[1].frequency_hz)
            recent.append((time_s, beat_hz))
            if len(recent) < DRIFT_WINDOWS // 2:
                continue
            slope, intercept = statistics.linear_regression(*zip(*recent, strict=True))
            shift_hz = beat_hz - intercept - slope * time_s
            shifts_hz.append(shift_hz)
            speed_mps = shift_hz * wavelength_m
            bar = " " * round(BAR_COLUMNS * (1 + min(max(speed_mps / BAR_MPS, -1), 1))) + "*"
            print(f"  {time_s:6.1f} {beat_hz:10.2f} {shift_hz:+9.2f} {speed_mps:+10.2f}  {bar}", flush=True)
    if not shifts_hz:
        raise DeviceError("two carriers were not heard for 2 s; run `dopplernet doctor --key` for both meanwhile")
    rms_hz = math.sqrt(statistics.fmean(shift_hz**2 for shift_hz in shifts_hz))
    print(f"  shift:   {rms_hz:.2f} Hz RMS, which is {rms_hz * wavelength_m:.2f} m/s")


async def _windows(dongle: Dongle[Any], span_s: float) -> AsyncIterator[tuple[float, Samples]]:
    """Yield each window's time since the start, and its samples. Windows that lost samples are skipped."""
    began_s = dongle.context.clock.now_s()
    for number in range(math.ceil(span_s / WINDOW_S)):
        start_s = began_s + number * WINDOW_S
        if (samples := await dongle.samples(start_s, start_s + WINDOW_S)) is not None:
            yield start_s + WINDOW_S / 2 - began_s, samples


async def _tones(dongle: Dongle[Any], span_s: float) -> AsyncIterator[tuple[float, Sequence[Tone]]]:
    """Yield each window's time and its tones, with frequencies as offsets from the site's carrier."""
    band_hz = (TUNING_OFFSET_HZ - SEARCH_HZ, TUNING_OFFSET_HZ + SEARCH_HZ)
    async for time_s, samples in _windows(dongle, span_s):
        tones = await asyncio.to_thread(find_tones, samples, dongle.buffer.rate_hz, band_hz)
        yield time_s, [Tone(frequency_hz - TUNING_OFFSET_HZ, snr_db) for frequency_hz, snr_db in without_hum(tones)]
