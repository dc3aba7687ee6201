"""The network on raw samples, through the real signal processing."""

import numpy as np
import pytest

from dopplernet.analysis.outcome import Outcome
from dopplernet.broker.messages import Grant, Receipt
from tests.support import on_virtual_time

CORNERS_M = [(0, 0), (20, 0), (22, 12), (10, 16), (-2, 12)]
SMALL = {
    "assistant": [{"id": "mast", "position": [10, 7, 3]}],
    "tag": [{"id": "cart", "route": [[6, 5], [16, 5]], "speed_mps": 1.0}],
}


def anchors(receiver):
    return [{"id": f"a{n}", "position": [*corner_m, 2], "receiver": receiver} for n, corner_m in enumerate(CORNERS_M)]


@pytest.mark.slow
@pytest.mark.parametrize(("receiver", "seed"), [("iq", 0), ("rssi", 1)])
@on_virtual_time
async def test_a_tag_is_calibrated_and_tracked_from_samples(running, receiver, seed):
    async with running(seed=seed, anchor=anchors(receiver), emulation={"depth": "samples"}, **SMALL) as (
        network,
        heard,
    ):
        await network.advance(5)
    outcome = Outcome(heard.messages)
    assert len(heard.all(Receipt)) >= 6
    assert np.mean(outcome.errors_m()["cart"]) < 0.7
    assert all(300 < reading.value < 400 for reading in outcome.readings)


@pytest.mark.parametrize(
    ("receiver", "seed", "max_windows"),
    # With seed 2, the carriers happen to start too near to be told apart.
    [("iq", 0, 1), ("iq", 1, 1), ("iq", 2, 2), *(("rssi", seed, 13) for seed in range(8))],
)
@on_virtual_time
async def test_iq_calibrates_in_one_step_and_rssi_by_a_sweep(running, receiver, max_windows, seed):
    async with running(seed=seed, anchor=anchors(receiver), **SMALL) as (network, heard):
        await network.advance(3.5)
    assert heard.all(Receipt)
    assert 1 + (receiver == "rssi") <= sum(grant.calibrating for grant in set(heard.all(Grant))) <= max_windows


@on_virtual_time
async def test_radars_track_from_samples(running):
    async with running("radar", emulation={"depth": "samples"}) as (network, heard):
        await network.advance(25)
    assert np.median(Outcome(heard.messages).errors_m()["person"]) < 0.5
