"""Sites of real parts, through the real drivers in real processes, with the world feeding simulators."""

import asyncio
import math
import os
import signal

import numpy as np
import pytest

from dopplernet.broker.messages import Fix
from dopplernet.deploy.site.loading import site_from
from dopplernet.formats.text import InputError
from dopplernet.hardware.simulators.rfm69 import Rfm69Simulator
from tests.support import dopplernet, rows_of, serving, site_like, site_text, until

RANGES = """
anchor = [
    { id = "0123", position = [0, 0, 2], receiver = "none" },
    { id = "1E15", position = [12, 0, 2], receiver = "none" },
    { id = "door", position = [12, 9, 2], receiver = "none" },
    { id = "00AB", position = [0, 9, 2], receiver = "none" },
]
[[tag]]
id = "cart"
route = [[2, 2], [10, 2], [10, 7]]
device = [{ driver = "dwm1001", addresses = { door = "C0DE" } }, "adxl345"]
"""
RADARS = site_text("radar")
for number, driver in enumerate(["k-ld7", "ops243", "sound-radar", "k-ld7"], start=1):
    RADARS = RADARS.replace(f'id = "r{number}",', f'id = "r{number}", device = "{driver}",')


@pytest.mark.parametrize("text", [site_text("parts"), RADARS, RANGES], ids=["tag", "radars", "ranges"])
async def test_a_run_tracks_through_the_drivers(live, tmp_path, text):
    (tmp_path / "site.toml").write_text(text)
    run = live("--simulate", site=tmp_path / "site.toml")

    def sharp_fixes():
        """A tag walks on while its radios are calibrated, and radars take some seconds to find a target."""
        return [fix for fix in run.recorded(Fix) if fix.status == "ok" and fix.sigma_m < 1]

    await run.until(lambda: len(sharp_fixes()) >= 5)
    assert run.finish()["devices"] == "simulated devices"
    truth = np.array([[float(row[key]) for key in ("time", "x", "y")] for row in rows_of(run.out / "truth.csv")]).T
    errors_m = [
        math.dist((fix.x_m, fix.y_m), [np.interp(fix.time_s, truth[0], axis_m) for axis_m in truth[1:]])
        for fix in sharp_fixes()
    ]
    assert np.median(errors_m) < 1.5


async def test_the_carrier_of_a_tag_that_is_killed_goes_off(live, tmp_path):
    chip, text = (
        Rfm69Simulator(tmp_path / "spi", lambda *_: None),
        site_text("walk").replace('name = "walk"', 'region = "EU"'),
    )
    (tmp_path / "site.toml").write_text(f'{text}device = {{ driver = "rfm69", port = "{tmp_path}/spi" }}\n')
    async with serving(chip.serve):
        run = live(site=tmp_path / "site.toml")
        await until(run.pids)
        while True:  # until it is caught with its carrier on
            await until(lambda: chip.carrier_hz)
            os.kill(run.pids()["walker"], signal.SIGSTOP)
            await asyncio.sleep(0.05)
            if chip.carrier_hz:
                break
            os.kill(run.pids()["walker"], signal.SIGCONT)
        # It cannot stop in good order, so the launcher kills it.
        assert (await asyncio.to_thread(run.finish))["devices"] == "real and emulated devices"
        assert chip.carrier_hz is None


async def test_doctor_says_what_it_found_and_what_to_put_right(tmp_path):
    devices = f'[{{ driver = "rfm69", port = "{tmp_path}/spi" }}, {{ driver = "adxl345", port = "{tmp_path}/i2c" }}]'
    (tmp_path / "site.toml").write_text(site_text("parts").replace('["rfm69", "adxl345"]', devices))
    async with serving(Rfm69Simulator(tmp_path / "spi", lambda *_: None).serve):
        said = (await asyncio.to_thread(dopplernet, "doctor", tmp_path / "site.toml", "walker", status=1)).stdout
    assert "rfm69: ok: found RFM69 version 0x24" in said
    assert "adxl345: FAULT" in said
    assert "do_i2c 0" in said
    assert "did you mean 'walker'" in dopplernet("doctor", "parts", "wlaker", status=2).stderr


@pytest.mark.parametrize(
    ("about", "mast", "words"),
    [
        ({}, {"device": "rfm69"}, "needs site.region"),
        ({"region": "US"}, {"device": "rfm69"}, "not allowed in the US"),
        ({"region": "Mars"}, {}, "use one of EU, US"),
        ({"region": "EU"}, {"power_dbm": 13}, "lower power_dbm"),
        ({}, {"device": "rfm96"}, "did you mean 'rfm69'"),
        ({}, {"device": "k-ld7"}, "does the job 'radar'"),
        ({}, {"device": {"port": "x"}}, "'driver' is missing"),
        (
            {},
            {"device": {"driver": "rfm69", "prot": "x"}},
            "assistant 'mast': device: unknown key 'prot'; did you mean 'port'",
        ),
        ({}, {"device": {"driver": "k-ld7", "range_m": 20}}, "use one of 5, 10, 30, 100"),
    ],
)
def test_a_wrong_device_is_refused(about, mast, words):
    with pytest.raises(InputError, match=words):
        site_like("walk", site=about, assistant=[{"id": "mast", "position": [0, 0]} | mast])


def test_a_real_tag_needs_no_route():
    assert site_from({"tag": [{"id": "cart", "device": "dwm1001"}]}).tag[0].route == []
