"""Compares the number of people that `plan` says the radars can tell apart with virtual runs of about that many.

python -m dopplernet.experiments.bench.bench_plan_people
"""

from __future__ import annotations

import random
import tomllib

import tomlkit

from dopplernet.analysis.plan import make_plan
from dopplernet.analysis.plan_people import LEGS, PACES, people_told_apart, watched
from dopplernet.deploy.site.loading import site_from, site_text
from dopplernet.experiments.bench.measure import print_table, run_site

SEEDS = 3
DURATION_S = 60.0
COUNTS = {"radar": (1, 2), "people": (2, 3, 4)}


def with_walkers(name: str, people: int, speed_mps: float, seed: int) -> str:
    """Return a bundled site's text, with its targets replaced by people who walk at random in the plan's area."""
    document = tomllib.loads(site_text(name))
    draws = random.Random(seed)
    places_m = watched(site_from(document))[1]
    document["tracking"] = {"people": True}
    document["target"] = [
        {
            "id": f"t{number}",
            "route": draws.choices(places_m, k=LEGS),
            "speed_mps": [speed_mps * draws.uniform(*PACES) for _ in range(LEGS)],
        }
        for number in range(people)
    ]
    return tomlkit.dumps(document)


def main() -> None:
    rows = []
    for name, counts in COUNTS.items():
        site = site_from(tomllib.loads(site_text(name)))
        speed_mps = make_plan(site, with_additions=False).speed_mps
        planned = people_told_apart(site, speed_mps).people
        for people in counts:
            texts = [with_walkers(name, people, speed_mps, seed) for seed in range(SEEDS)]
            runs = [run_site(text, DURATION_S, "--virtual", "--seed", str(n))["people"] for n, text in enumerate(texts)]
            shares = [run["ok_fixes_of_nobody"] / max(run["ok_fixes"], 1) for run in runs]
            rows.append(
                {
                    "Site": name,
                    "Plan says": str(planned),
                    "People": str(people),
                    "OSPA, m": ", ".join(f"{run['ospa_m']:.2f}" for run in runs),
                    "`ok` of nobody": ", ".join(f"{share:.1%}" for share in shares),
                }
            )
    print_table(rows)


if __name__ == "__main__":
    main()
