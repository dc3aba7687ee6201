"""The site state in Prometheus's text format."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace

from prometheus_client import Metric, generate_latest

from dopplernet.nodes.gateway.site_state import SiteState


def metrics_text(site_state: SiteState, now_s: float) -> str:
    nodes = {row["id"]: row for row in site_state.nodes(now_s)}
    targets = {row["target"]: row for row in site_state.targets(now_s)}

    def column(rows: Mapping[str, Mapping[str, float | None]], key: str) -> dict[str, float | None]:
        return {name: row[key] for name, row in rows.items()}

    families: dict[str, tuple[str, Mapping[str, float | None]]] = {
        "node_up": ("Whether it is synced and reporting.", {name: row["state"] == "up" for name, row in nodes.items()}),
        "node_warnings": (
            "How many things it says are wrong.",
            {name: len(row["warnings"]) for name, row in nodes.items()},
        ),
        "node_clock_offset_seconds": ("Site time less its own.", column(nodes, "clock_offset_s")),
        "node_readings_per_second": ("Over the last few seconds.", column(nodes, "readings_per_s")),
        "node_dropped_messages_total": ("Since it started.", column(nodes, "drops")),
        "target_fixes_total": ("Since the gateway started.", site_state.fix_counts),
        "target_fix_age_seconds": ("Of its newest fix.", column(targets, "age_s")),
        "target_sigma_meters": ("The expected error of that fix.", column(targets, "sigma")),
        "target_latency_seconds": ("From the window's end to that fix's arrival.", site_state.latencies_s),
    }
    metrics = [_metric(site_state.scenery.name, name, *family) for name, family in families.items()]
    return generate_latest(SimpleNamespace(collect=lambda: metrics)).decode()


def _metric(site: str, name: str, meaning: str, values: Mapping[str, float | None]) -> Metric:
    kind = "counter" if name.endswith("_total") else "gauge"
    metric = Metric(f"dopplernet_{name.removesuffix('_total')}", meaning, kind)
    for key, value in values.items():
        if value is not None:
            metric.add_sample(f"dopplernet_{name}", {"site": site, name.partition("_")[0]: key}, value)
    return metric
