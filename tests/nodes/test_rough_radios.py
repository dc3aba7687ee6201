"""Poor crystals, bad timing, hum and other people's transmitters, through the real actors on virtual time."""

import numpy as np
import pytest

from dopplernet.analysis.outcome import Outcome
from dopplernet.broker.messages import Grant, Receipt
from dopplernet.deploy.local.virtual import VirtualNetwork
from dopplernet.deploy.wiring.run import Run
from dopplernet.estimator.radio.regions import may_key
from dopplernet.estimator.signal.beat import beat_between
from dopplernet.estimator.signal.carriers import beats_of
from dopplernet.estimator.signal.tones import Tone
from dopplernet.experiments.scenes.radio import interferers, trial, watch
from tests.support import on_virtual_time, site_like

PPM = {"crystal_ppm": 20}


@pytest.mark.parametrize(("depth", "seeds"), [("readings", range(8)), ("samples", [1])])
def test_crystals_of_20_ppm_give_fixes_at_915_mhz(depth, seeds):
    for seed in seeds:
        found = trial(915e6, PPM | {"depth": depth}, seed, span_s=2)
        assert (list(found.first_fixes_s), max(found.errors_hz) < 5) == (["t0"], True), seed


@pytest.mark.slow
@pytest.mark.parametrize(("carrier_hz", "seed", "tags"), [(915e6, 12, 1), (915e6, 15, 3)])
def test_no_wrong_beat_is_read_beside_interferers_with_bad_timing(carrier_hz, seed, tags):
    troubles = {"interferers": interferers(carrier_hz, seed), "timing_error_s": 0.03, "hum_dbc": -25}
    found = trial(carrier_hz, PPM | troubles, seed, span_s=4, tags=tags)
    assert len(found.errors_hz) > 15 * tags
    assert max(found.errors_hz) < 5


@pytest.mark.parametrize("timing_error_s", [0.01, 0.02, 0.03])
@on_virtual_time
async def test_no_tag_of_a_crowd_is_given_anothers_beat_when_timing_is_bad(timing_error_s):
    sections = {"schedule": {"guard_s": 2 * timing_error_s}, "emulation": {"timing_error_s": timing_error_s}}
    site = site_like("crowd", crowd=[{"count": 10}], **sections)
    found = await watch(VirtualNetwork(Run(site, None, seed=1)), 7)
    assert (len(found.first_fixes_s), max(found.errors_hz) < 5) == (10, True)


@on_virtual_time
async def test_assistants_that_are_off_their_channels_are_not_mistaken_for_each_other():
    sections = {"site": {"carrier_hz": 915e6}, "schedule": {"policy": "frequency"}, "emulation": PPM}
    site = site_like("warehouse", crowd=[{"count": 6}], **sections)
    found = await watch(network := VirtualNetwork(Run(site, None, seed=0)), 11)
    assert (len(found.first_fixes_s), max(found.errors_hz) < 5) == (6, True)
    assert any("only one channel" in words for words in network.actors["scheduler"].warnings())


@on_virtual_time
async def test_an_anchor_that_missed_the_calibration_finds_the_assistant(running):
    async with running(site={"name": "walk", "carrier_hz": 915e6}, emulation=PPM, seed=1) as (network, heard):
        await network.advance(2)
        for number in range(1, 5):
            await network.restart(f"a{number}")
        await network.advance(6)
    assert not any(grant.calibrating for grant in heard.all(Grant) if grant.start_s > 2)
    assert heard.all(Receipt)[-1].fix.readings_used == 8


@on_virtual_time
async def test_the_sweep_reaches_a_crystal_that_is_far_off(running):
    anchors = [{"id": node.id, "position": node.position, "receiver": "rssi"} for node in site_like("walk").anchor]
    async with running(anchor=anchors, emulation=PPM, seed=27) as (network, heard):
        await network.advance(12)
    last = heard.all(Grant)[-1]
    assert abs(last.tags[0].frequency_hz - last.assistant.frequency_hz) > 11e3
    assert np.mean(Outcome(heard.messages).errors_m()["walker"][-3:]) < 3


def test_a_lone_tags_beat_is_the_one_that_is_expected():
    assistant, tag, stray = Tone(1000, 60), Tone(1352, 30), Tone(4000, 50)
    hum = [Tone(1000 + gap_hz, 35) for gap_hz in (-100, 100, -360, 360)]
    assert beats_of([assistant, stray, tag], [350]) == beats_of([assistant, *hum, tag], [350]) == [352]
    assert beats_of([assistant, stray], [350]) == beats_of([assistant, *hum], [350]) == [None]
    assert beat_between([assistant, *hum, tag]).frequency_hz == 352


def test_a_search_never_keys_outside_the_band():
    assert (may_key(433.2e6, 433.16e6), may_key(433.08e6, 433.04e6)) == (True, False)
