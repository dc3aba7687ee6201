from dopplernet.hardware.drivers.support.demand import Demand
from tests.support import until


async def test_a_device_lingers_on_after_its_last_reading_and_is_left_off():
    demand, turns = Demand(linger_s=0.05), []
    with demand, demand.switching(turns.append):
        with demand:
            pass
        assert turns == []
    assert turns == [False]
    with demand.switching(turns.append):
        await until(lambda: turns == [False, False])
        with demand:
            assert turns[2:] == [True]
        await until(lambda: turns[2:] == [True, False])
    assert len(turns) == 4
