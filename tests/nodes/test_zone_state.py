"""The gateway and the store tell the same story of who was in which zone."""

from hypothesis import example, given
from hypothesis import strategies as st

from dopplernet.broker.messages import Remembered
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.nodes.gateway.site_state import SiteState
from dopplernet.nodes.store.ledger import Entry, Ledger
from tests.stores import fix_of

ZONES_M = {"dock": ((0, 0), (10, 0), (10, 10), (0, 10)), "aisle": ((4, 0), (20, 0), (20, 10), (4, 10))}
STEPS = st.tuples(
    st.sampled_from([2.0, 7.0, 15.0, 30.0]), st.sampled_from(["ok", "ok", "resting", "searching", "ended"])
)


@given(st.lists(STEPS, max_size=30), st.lists(st.sampled_from(["dock", "demolished"]), unique=True))
@example([(2.0, "ok"), (2.0, "ok"), (2.0, "ended")], [])
@example([(2.0, "ok")], ["demolished"])
def test_the_gateway_and_the_store_find_the_same_events(steps, zones_before):
    gateway = SiteState(Scenery(targets=("cart",), zones=ZONES_M))
    gateway.hear(Remembered("cart", fix_of("cart", -1.0, 2.0), tuple(zones_before), True), 0.0)
    store = Ledger(ZONES_M, {"cart": zones_before})
    shown = []
    for time_s, (x_m, status) in enumerate(steps):
        fix = fix_of("cart", float(time_s), x_m, status=status)
        shown += [(event.time_s, event.zone, event.event == "enter") for event in gateway.hear(fix, time_s)]
        store.add(Entry(time_s, fix))
        if status == "ended":
            assert gateway.zones.zones_of("cart") == []
    assert shown == [(entry.fix.time_s, zone, has_entered) for entry, zone, has_entered in store.take().passages]
