"""Writes the files that a run leaves in its folder."""

from __future__ import annotations

import contextlib
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from dopplernet.analysis.outcome import Outcome
from dopplernet.analysis.scores import summarise
from dopplernet.analysis.survey_score import score_survey
from dopplernet.broker.recording.files import RECORDING, parts_of
from dopplernet.deploy.site.earth import earth_frame
from dopplernet.deploy.wiring.run import Member, Run
from dopplernet.estimator.survey.result import Survey
from dopplernet.formats.exports import tables
from dopplernet.formats.logs.log_table import write_log
from dopplernet.formats.output import locked_folder, move_aside, write_json
from dopplernet.formats.settings.aliases import with_aliases
from dopplernet.nodes.inlet.payloads import CAUSES

OTHER_FILES = ("processes.json", "nodes.csv", "log.csv", "truth.csv", "fixes.csv", "summary.json")
SUMMARY_VERSION = 1
MIN_FIXED_FRACTION = 0.9


@contextlib.contextmanager
def claim_folder(out: Path | None) -> Iterator[Path]:
    """Yield the locked folder for a new run, or a temporary one. An earlier run's files are moved aside."""
    if out is None:
        with tempfile.TemporaryDirectory(prefix="dopplernet-") as scratch:
            yield Path(scratch)
        return
    with locked_folder(out):
        move_aside(out, [*parts_of(out / RECORDING), *(out / name for name in OTHER_FILES)])
        yield out.absolute()


def write_processes(folder: Path, pids: Mapping[Member, int | None]) -> None:
    rows = [{"id": member.id, "role": member.role, "pid": pid} for member, pid in pids.items()]
    write_json(folder / "processes.json", rows)


def write_results(
    folder: Path, run: Run, outcome: Outcome, duration_s: float, facts: Mapping[str, Any]
) -> dict[str, Any]:
    """Write the tables and the summary, and return the summary."""
    survey_map = outcome.survey_map(run.site.receivers_m())
    survey = None
    placed = survey_map.best()[1]
    frame = earth_frame(run.site) if run.playback else None
    tables.write_survey(
        folder / "nodes.csv",
        Survey(placed, {}, offsets_m=survey_map.range_offsets_m() | run.site.range_offsets_m()),
        {node: place[2] for node, place in run.site.receivers_m().items()},
        frame,
    )
    if run.site.surveys() or not run.site.shares_the_worlds_frame():
        survey = score_survey(run.site, survey_map, outcome)
    write_log(folder / "log.csv", outcome.readings)
    tables.write_truth(folder / "truth.csv", sorted(outcome.truth, key=lambda row: row[0]))
    tables.write_receipts(folder / "fixes.csv", outcome.receipts, run.site.tracking.dimensions, frame)
    summary = {
        "version": SUMMARY_VERSION,
        "site": run.site.site.name,
        "emulated": run.has_world(),
        "devices": run.describe_devices(),
        "seed": run.seed,
        **facts,
        **({"survey": survey} if run.site.surveys() else {}),
        **summarise(outcome, run.site, duration_s),
    }
    summary["warnings"] += [f"{hang['id']} hung, and was killed after {hang['after_s']} s" for hang in facts["hangs"]]
    if run.site.inlet is not None:
        counts = outcome.counts_by_node().get(run.site.inlet.id, Counter())
        summary["inlet"] = {name: counts[name] for name in ("readings", "repeated_readings", "unwanted", *CAUSES)}
    if run.playback is not None:
        rounds = run.playback.rounds_within(duration_s)
        summary["played"] = {"rounds": rounds, "speed": run.playback.speed}
        missed = summary["losses"]["missed"] + summary["losses"]["overflowed"]
        # A scan in which nobody is found gives no fix.
        if missed or (summary["fixes"] < MIN_FIXED_FRACTION * rounds and not run.site.follows_people()):
            lost = f"{summary['fixes']} of {rounds} rounds got a fix, and {missed} messages were lost"
            summary["warnings"].append(f"{lost}; try a lower --speed, or --virtual")
    write_json(folder / "summary.json", with_aliases(summary))
    return summary
