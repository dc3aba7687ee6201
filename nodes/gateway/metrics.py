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
        "node_up": (
            "This is 1 if the node is synchronised and reporting, and otherwise 0.",
            {name: row["state"] == "up" for name, row in nodes.items()},
        ),
        "node_warnings": (
            "The node currently reports this many warnings.",
            {name: len(row["warnings"]) for name, row in nodes.items()},
        ),
        "node_clock_offset_seconds": (
            "Site time is this far ahead of the node's own clock.",
            column(nodes, "clock_offset_s"),
        ),
        "node_readings_per_second": (
            "The node reported readings at this rate over the last few seconds.",
            column(nodes, "readings_per_s"),
        ),
        "node_dropped_messages_total": (
            "The node has dropped this many messages since it started.",
            column(nodes, "drops"),
        ),
        "target_fixes_total": (
            "The gateway has received this many fixes of the target since the gateway started.",
            site_state.fix_counts,
        ),
        "target_fix_age_seconds": ("The target's newest fix is this old.", column(targets, "age_s")),
        "target_sigma_meters": ("The target's newest fix has this expected error.", column(targets, "sigma")),
        "target_latency_seconds": (
            "The target's newest fix arrived this long after its measurement window ended.",
            site_state.latencies_s,
        ),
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
