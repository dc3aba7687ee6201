"""Measures the map's frame rate with 64 tags against an empty page's, and the gateway's memory over an hour.

python -m dopplernet.experiments.bench.bench_gateway
"""

from __future__ import annotations

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from playwright.sync_api import Page, sync_playwright

from dopplernet.broker.messages import Fix, Grant, Truth
from dopplernet.broker.recording.files import RecordingWriter, read_header, read_messages
from dopplernet.experiments.bench.measure import COMMAND, measure_command, memory_mb, print_table
from dopplernet.nodes.gateway.kinds import KINDS

LAP_S = 60
LAPS = 60
MARK_S = 600
FRAME_TIMES = """() => new Promise((done) => {
  const times = [];
  const note = (now) => (times.push(now) > 1 && now - times[0] > 5000 ? done(times) : requestAnimationFrame(note));
  requestAnimationFrame(note);
})"""


def record_an_hour(folder: Path) -> Path:
    """Make an hour's recording by repeating one emulated minute of the messages that the gateway hears."""
    measure_command(["run", "crowd", "--virtual", "--duration", str(LAP_S), "--out", "minute"], folder)
    minute, hour = folder / "minute/recording.mcap", folder / "hour.mcap"
    heard = [(time_s, envelope) for time_s, envelope in read_messages(minute) if isinstance(envelope.body, KINDS)]
    writer = RecordingWriter(hour, read_header(minute))
    for shift_s in range(0, LAP_S * LAPS, LAP_S):
        for time_s, envelope in heard:
            body = envelope.body
            if isinstance(body, Fix | Truth):
                body = replace(body, time_s=body.time_s + shift_s)
            elif isinstance(body, Grant):
                body = replace(body, start_s=body.start_s + shift_s)
            writer.write(time_s + shift_s, replace(envelope, body=body))
    writer.close()
    return hour


def frame_row(name: str, page: Page) -> dict[str, str]:
    gaps_ms = np.diff(page.evaluate(FRAME_TIMES))
    return {
        "Page": name,
        "Frames/s": f"{1000 / gaps_ms.mean():.0f}",
        "95% of frames within, ms": f"{np.percentile(gaps_ms, 95):.0f}",
    }


def watch(page: Page, address: str, pid: int) -> None:
    def control(**wanted: object) -> dict[str, object]:
        return dict(page.request.post(f"{address}api/replay", data=wanted).json())

    rows = [frame_row("Empty", page)]
    page.goto(address)
    control(time_s=20)
    print_table([*rows, frame_row("64 tags", page)])
    control(time_s=0, speed=1000)
    used_mb = {}
    while not control()["paused"]:
        time.sleep(0.5)
        newest_s = max((fix["time"] for fix in page.request.get(f"{address}api/fixes").json()), default=0)
        used_mb[f"{(int(newest_s) // MARK_S + 1) * MARK_S // 60} min"] = f"{memory_mb(pid)[0]:.1f}"
    print_table([{"After": "RSS, MB", **used_mb}])


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        words = [*COMMAND, "replay", str(record_an_hour(Path(folder)))]
        with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as replay:
            assert replay.stderr is not None
            try:
                browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
                page = browser.new_page(viewport={"width": 1280, "height": 800})
                watch(page, replay.stderr.readline().split()[-1], replay.pid)
            finally:
                replay.terminate()


if __name__ == "__main__":
    main()
