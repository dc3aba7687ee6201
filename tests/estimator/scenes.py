"""Readings of a known path, made without the package's own models."""

import itertools
import math

import numpy as np

from dopplernet.estimator import Difference, Reading

WAVELENGTH_M = 299_792_458 / 433.92e6
CORNERS = [(0, 0), (25, 0), (50, 0), (50, 15), (50, 30), (25, 30), (0, 30), (0, 15)]
RING_M = {f"a{number}": (x, y, 0.0) for number, (x, y) in enumerate(CORNERS)}


def through(*stops):
    """Straight legs through (time, x, y)."""
    times_s, xs_m, ys_m = zip(*stops, strict=True)
    return lambda time_s: (float(np.interp(time_s, times_s, xs_m)), float(np.interp(time_s, times_s, ys_m)))


LAP = through((0, 6, 5), (30, 44, 5), (45, 44, 25), (75, 6, 25), (90, 6, 5), (120, 44, 25))


def readings_of(path, times_s, kind="beat_hz", noise=0.21, nodes_m=RING_M, seed=0, target="cart", height_m=0.0):
    draws, offset_hz, readings = np.random.default_rng(seed), 350.0, []
    for time_s in map(float, times_s):
        offset_hz += draws.normal()
        for node, node_m in nodes_m.items():
            before_m, now_m, after_m = (math.dist((*path(time_s + d), height_m), node_m) for d in (-0.05, 0, 0.05))
            rate_mps = (after_m - before_m) / 0.1
            value = {"beat_hz": offset_hz - rate_mps / WAVELENGTH_M, "radial_mps": rate_mps, "range_m": now_m}[kind]
            readings.append(Reading(time_s, target, node, kind, value + draws.normal(0, noise)))
    return readings


def sensed(kind, path=LAP, span_s=20, nodes_m=RING_M, height_m=0.0):
    """Return exact bistatic rates, bearings or signal strengths, at two rounds a second.

    The first node transmits for the bistatic rates, and hears itself too. The strength falls with an exponent of 2.6.
    """
    first = next(iter(nodes_m))
    readings = []

    def range_m(node, time_s):
        return math.dist((*path(time_s), height_m), nodes_m[node])

    for time_s, node in itertools.product(np.arange(0.5, span_s + 0.1, 0.5).tolist(), nodes_m):
        if kind == "bistatic_mps":
            before_m, after_m = (range_m(node, at_s) + range_m(first, at_s) for at_s in (time_s - 1e-3, time_s + 1e-3))
            readings.append(Difference(time_s, "cart", node, kind, (after_m - before_m) / 2e-3, first))
        elif kind == "bearing_rad":
            x_m, y_m = np.subtract(path(time_s), nodes_m[node][:2])
            readings.append(Reading(time_s, "cart", node, kind, math.atan2(y_m, x_m) % math.tau))
        else:
            readings.append(Reading(time_s, "cart", node, kind, -41 - 26 * math.log10(range_m(node, time_s))))
    return readings


def errors_m(fixes, path):
    return np.array([math.dist((fix.x_m, fix.y_m), path(fix.time_s)) for fix in fixes])


ROOM_M = {f"c{number}": place for number, place in enumerate(itertools.product((0, 9), (0, 7), (0.3, 3.2)))}
CEILING_M = {f"c{number}": (x, y, 3.0) for number, (x, y) in enumerate(itertools.product((0, 4.5, 9), (0, 7)))}
SOUND_MPS = 343.0


def drone(time_s):
    return 4.5 + 3 * math.sin(0.3 * time_s), 3.5 + 2.5 * math.sin(0.23 * time_s + 1), 1.3 + 0.8 * math.sin(0.2 * time_s)


def flown(kind="range_m", nodes_m=ROOM_M, span_s=40, speed_mps=SOUND_MPS, offset_m=0.0):
    """Ten rounds a second, with 5 cm of noise and some echoes. Differences all have the first node as reference."""
    draws, readings, (first, *_) = np.random.default_rng(0), [], nodes_m
    for time_s in (np.arange(10 * span_s) / 10).tolist():
        errors = (
            offset_m + draws.normal(0, 0.05, len(nodes_m)) + (draws.random(len(nodes_m)) < 0.04) * draws.exponential()
        )
        ranges_m = {n: math.dist(drone(time_s), nodes_m[n]) + e for n, e in zip(nodes_m, errors.tolist(), strict=True)}
        sent_s = time_s - draws.uniform(0, 0.01)
        for node, range_m in ranges_m.items():
            if kind != "range_difference_m":
                value = range_m if kind == "range_m" else sent_s + range_m / speed_mps
                readings.append(Reading(time_s, "drone", node, kind, value))
            elif node != first:
                readings.append(Difference(time_s, "drone", node, kind, range_m - ranges_m[first], first))
    return readings


def misses_m(fixes):
    """Of the drone, horizontal and vertical."""
    offsets_m = np.array([np.subtract((fix.x_m, fix.y_m, fix.z_m), drone(fix.time_s)) for fix in fixes])
    return np.hypot(*offsets_m[:, :2].T), np.abs(offsets_m[:, 2])
