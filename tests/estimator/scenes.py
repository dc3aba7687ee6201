"""Readings of a known path, made without the package's own models."""

import math

import numpy as np

from dopplernet.estimator import Reading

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


def errors_m(fixes, path):
    return np.array([math.dist((fix.x_m, fix.y_m), path(fix.time_s)) for fix in fixes])
