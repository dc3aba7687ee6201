"""Compares the emulator's rooms with the indoor factory of 3GPP TR 38.901, and measures how much a room slows a run.

python -m dopplernet.experiments.bench.bench_rooms
"""

from __future__ import annotations

import math
import tomllib

import numpy as np

from dopplernet.deploy.site.loading import site_from, site_text
from dopplernet.deploy.site.rooms import NAMED, room_of
from dopplernet.deploy.site.schema import Site
from dopplernet.estimator.records import SPEED_OF_LIGHT_MPS, Array
from dopplernet.experiments.bench.measure import print_table, run_site
from dopplernet.hardware.emulated.fading import spectral_peaks
from dopplernet.hardware.emulated.room import Room, Tracer

SEEDS = 3
PLACES = 300
TAG_HEIGHT_M = 1.0
SPEEDS_MPS = (0.5, 1.3, 3.0)
VIRTUAL_S = 120.0


def crowd_in(room: str) -> str:
    return f'{site_text("crowd")}\n[emulation]\nroom = "{room}"\n'


def link_figures(site: Site, room: Room, seed: int) -> Array:
    """Return a column for each pair of a place and an anchor: Rician K in dB, delay spread in ns, errors in Hz."""
    draws = np.random.default_rng(seed)
    tracer = Tracer(room, site.site.carrier_hz)
    anchors_m = np.array(list(site.true_receivers_m().values()))
    places_m = draws.uniform(anchors_m.min(axis=0), anchors_m.max(axis=0), (PLACES, 3))
    places_m[:, 2] = TAG_HEIGHT_M
    angles_rad = draws.uniform(0, math.tau, PLACES)
    window_s = site.schedule.window_s
    half_steps_s = np.column_stack([np.cos(angles_rad), np.sin(angles_rad), np.zeros(PLACES)]) * window_s / 2
    wavelengths_m = np.full(PLACES, SPEED_OF_LIGHT_MPS / site.site.carrier_hz)
    figures = []
    for anchor_m in site.true_receivers_m().values():
        paths = tracer.paths(places_m, anchor_m)
        power = np.abs(paths.amplitudes) ** 2
        shares = power / power.sum(axis=1, keepdims=True)
        later_m = paths.lengths_m - (shares * paths.lengths_m).sum(axis=1, keepdims=True)
        rows = [
            10 * np.log10(shares[:, 0] / (1 - shares[:, 0])),
            np.sqrt((shares * later_m**2).sum(axis=1)) / SPEED_OF_LIGHT_MPS * 1e9,
        ]
        for speed_mps in SPEEDS_MPS:
            starts_m = places_m - speed_mps * half_steps_s
            ends_m = places_m + speed_mps * half_steps_s
            true_m = np.linalg.norm(ends_m - anchor_m, axis=1) - np.linalg.norm(starts_m - anchor_m, axis=1)
            read_m = spectral_peaks(tracer, starts_m, ends_m, anchor_m, wavelengths_m).receded_m
            rows.append(np.abs(read_m - true_m) / wavelengths_m / window_s)
        figures.append(rows)
    return np.concatenate(figures, axis=1)


def factory_delay_spread_ns(room: Room) -> float:
    """Return the median line-of-sight delay spread for the hall's volume and surface (TR 38.901, table 7.5-6)."""
    volume_per_surface_m = 1 / (2 * sum(1 / (high - low) for low, high in zip(room.low_m, room.high_m, strict=True)))
    return (26 * volume_per_surface_m + 14) * math.pow(10, 9 - 9.35)


def channel_row(name: str) -> dict[str, str]:
    site = site_from(tomllib.loads(crowd_in(name)))
    rooms = [room for seed in range(SEEDS) if (room := room_of(site, seed))]
    k_db, spreads_ns, *errors_hz = np.hstack([link_figures(site, room, seed) for seed, room in enumerate(rooms)])
    return {
        "Room": name,
        "K, mean dB": f"{k_db.mean():.1f}",
        "K, spread dB": f"{k_db.std():.1f}",
        "Delay spread ns": f"{np.median(spreads_ns):.0f}",
        "TR 38.901's ns": f"{factory_delay_spread_ns(rooms[0]):.0f}",
        **{
            f"Error at {speed_mps:g} m/s, Hz": "{:.2f}, {:.2f}".format(*np.percentile(own_hz, [50, 90]))
            for speed_mps, own_hz in zip(SPEEDS_MPS, errors_hz, strict=True)
        },
    }


def speed_row(name: str, text: str) -> dict[str, str]:
    return {"Site": name, "Times real time": f"{VIRTUAL_S / run_site(text, VIRTUAL_S, '--virtual')['wall_s']:.1f}"}


def main() -> None:
    print("The errors are the median and the 90th percentile, from the echoes alone.\n")
    print_table([channel_row(name) for name, room in NAMED.items() if room])
    sites = {f"crowd, {room}": crowd_in(room) for room in ("field", "concrete")} | {"warehouse": site_text("warehouse")}
    print_table([speed_row(name, text) for name, text in sites.items()])


if __name__ == "__main__":
    main()
