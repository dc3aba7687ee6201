"""Counts fixes and wrong beats on raw samples: with poor crystals, and then with interferers and bad timing too.

python -m dopplernet.experiments.bench.bench_radio [SEEDS [FIRST]]
"""

from __future__ import annotations

import statistics
import sys

from dopplernet.experiments.bench.measure import print_table, with_one_thread
from dopplernet.experiments.scenes.radio import interferers, trial

CRYSTAL_PPM = 20.0
TIMING_ERROR_S = 0.03
HUM_DBC = -25.0
WRONG_HZ = 5.0
QUIET_SPAN_S = 4.0
TROUBLED_SPAN_S = 10.0


def row(carrier_hz: float, tags: int, is_troubled: bool, seeds: range) -> dict[str, str]:
    trials = []
    for seed in seeds:
        troubles = {"interferers": interferers(carrier_hz, seed), "timing_error_s": TIMING_ERROR_S, "hum_dbc": HUM_DBC}
        emulation = {"crystal_ppm": CRYSTAL_PPM} | (troubles if is_troubled else {})
        trials.append(trial(carrier_hz, emulation, seed, TROUBLED_SPAN_S if is_troubled else QUIET_SPAN_S, tags))
    errors_hz = [error_hz for one in trials for error_hz in one.errors_hz]
    firsts_s = [max(one.first_fixes_s.values()) for one in trials if len(one.first_fixes_s) == tags]
    return {
        "MHz": f"{carrier_hz / 1e6:g}",
        "Tags": str(tags),
        "Interferers and bad timing": "Yes" if is_troubled else "No",
        "Seeds in which all get fixes": f"{len(firsts_s)} of {len(trials)}",
        "Median wait s": f"{statistics.median(firsts_s):.1f}" if firsts_s else "",
        "Beats read": f"{len(errors_hz)} of {len(errors_hz) + sum(one.unread for one in trials)}",
        f"Over {WRONG_HZ:g} Hz wrong": str(sum(error_hz > WRONG_HZ for error_hz in errors_hz)),
        "Worst Hz": f"{max(errors_hz, default=0):.1f}",
    }


def main() -> None:
    with_one_thread(__spec__.name)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    cases = [(hz, *case) for case in ((1, False), (1, True), (3, True)) for hz in (434.4e6, 915e6)]
    print_table([row(*case, range(first, first + count)) for case in cases])


if __name__ == "__main__":
    main()
