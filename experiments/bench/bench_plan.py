"""Compares the errors that `plan` predicts in each room with those of virtual runs, and checks the runs' sigmas.

python -m dopplernet.experiments.bench.bench_plan
"""

from __future__ import annotations

import statistics
import tomllib

from dopplernet.analysis.plan import make_plan
from dopplernet.deploy.site.loading import site_from, site_text
from dopplernet.deploy.site.rooms import NAMED
from dopplernet.experiments.bench.measure import print_table, run_site

SEEDS = 3
HALL_S = 240.0
WAREHOUSE_S = 60.0


def hall(room: str, noise_hz: float = 0.21, crowd: str = "") -> str:
    return site_text("hall").replace('room = "concrete"', f'room = "{room}"\nnoise_hz = {noise_hz}') + crowd


def row(name: str, text: str, duration_s: float) -> dict[str, str]:
    runs = [run_site(text, duration_s, "--virtual", "--seed", str(seed)) for seed in range(SEEDS)]
    errors_m = [run["error_m"]["mean"] for run in runs]
    planned_m = make_plan(site_from(tomllib.loads(text)), with_additions=False).mean_m
    return {
        "Site": name,
        "Plan, m": f"{planned_m:.2f}",
        "Runs, m": ", ".join(f"{error_m:.2f}" for error_m in errors_m),
        "Plan over their mean": f"{planned_m / statistics.fmean(errors_m):.2f}",
        "Error in sigmas": ", ".join(f"{run['error_in_sigmas']:.2f}" for run in runs),
    }


def main() -> None:
    halls = {f"{room}, {noise_hz} Hz": hall(room, noise_hz) for room in NAMED for noise_hz in (0.21, 0.03)}
    for period_s in (2, 8):
        ranging = f"ranging = true\nranging_period_s = {period_s}\n"
        halls[f"steel, ranges every {period_s} s"] = hall("steel", crowd=ranging)
    for room, speed_mps in (("concrete", 0.5), ("steel", 3)):
        halls[f"{room}, at {speed_mps} m/s"] = hall(room, crowd=f"speed_mps = [{speed_mps}, {speed_mps}]\n")
    rows = [row(name, text, HALL_S) for name, text in halls.items()]
    print_table([*rows, row("warehouse", site_text("warehouse"), WAREHOUSE_S)])


if __name__ == "__main__":
    main()
