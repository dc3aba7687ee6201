"""Draws a plan."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Wedge
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator

from dopplernet.analysis.plan import UNTRACKED_M, AccuracyPlan
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.world import beam_of

MAX_LABELS = 40


def draw_plan(site: Site, plan: AccuracyPlan) -> Figure:
    width_m, height_m = np.ptp(plan.grid_m, axis=(0, 1))
    figure = Figure(figsize=(9, float(np.clip(7 * height_m / width_m + 1.6, 3.5, 9))), layout="constrained")
    axes = figure.add_subplot(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    what = "expected" if plan.in_room else "bound on"
    axes.set_title(f"{site.site.name}: {what} RMS position error at {plan.speed_mps:.1f} m/s", parse_math=False)
    bounds_m = np.minimum(plan.position_bounds_m, UNTRACKED_M)
    scale = LogNorm(min(bounds_m.min(), bounds_m.max() / 2), bounds_m.max())
    mesh = axes.pcolormesh(*np.moveaxis(plan.grid_m, 2, 0), bounds_m, norm=scale, cmap="viridis_r", rasterized=True)
    bar = figure.colorbar(mesh, label="m", shrink=0.8, ticks=LogLocator(subs=(1, 1.5, 2, 3, 5, 7)), format="%g")
    bar.minorticks_off()

    places_m = site.true_receivers_m() | {node.id: node.position_m for node in site.assistant}
    halo = [withStroke(linewidth=3, foreground="white")]
    for role, nodes, marker in (
        ("anchor", site.anchor, "^"),
        ("radar", site.radar, "s"),
        ("assistant", site.assistant, "D"),
    ):
        if nodes:
            xs_m, ys_m, _ = zip(*(places_m[node.id] for node in nodes), strict=True)
            axes.scatter(xs_m, ys_m, 70, "white", marker=marker, edgecolors="black", label=role, zorder=3)
        if len(nodes) <= MAX_LABELS:
            for node in nodes:
                axes.annotate(node.id, places_m[node.id][:2], (6, 6), textcoords="offset points", path_effects=halo)
    for beam in (beam_of(site, node) for node in site.radar):
        edges_deg = [math.degrees(beam.heading_rad + side * beam.width_rad / 2) for side in (-1, 1)]
        axes.add_patch(
            Wedge(beam.position_m[:2], width_m / 12, edges_deg[0], edges_deg[1], fc="white", ec="black", alpha=0.6)
        )
    for addition in plan.additions:
        label = f"best place for one more {addition.role}"
        axes.scatter(
            addition.position_m[0],
            addition.position_m[1],
            260,
            "red",
            marker="*",
            edgecolors="white",
            label=label,
            zorder=4,
        )
    axes.use_sticky_edges = False
    axes.margins(0.06)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure
