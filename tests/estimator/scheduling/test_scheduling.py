import itertools
import math
import random
from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from dopplernet.estimator.radio.tuning import LANES
from dopplernet.estimator.scheduling import Slot, Waiting
from dopplernet.estimator.scheduling.coverage import Coverage
from dopplernet.estimator.scheduling.policies import POLICIES

REACH_M = 45
ANCHORS_M = {f"a{x}-{y}": (x, y) for x in range(0, 241, 20) for y in (0, 20, 40)}
ASSISTANTS_M = {"west": (20, 18), "near": (45, 18), "middle": (120, 18), "east": (220, 18)}


def waiting(name, position_m=(20, 10), age_s=1.0, speed_mps=1.0, weight=1.0, doubt_m=3.0):
    nearest = sorted(ASSISTANTS_M, key=lambda assistant: math.dist(ASSISTANTS_M[assistant], position_m))
    return Waiting(name, age_s, weight, speed_mps, 1.0, position_m, doubt_m, -2, tuple(nearest[:2]))


def fill(policy, tags, iq=ANCHORS_M, up=ANCHORS_M):
    slot = Slot(tags, Coverage(ANCHORS_M, iq, ASSISTANTS_M, REACH_M, 8), frozenset(up), random.Random(0))
    POLICIES[policy]().fill(slot)
    return slot.groups


def names(groups):
    return [[member.tag.id for member in group.members] for group in groups]


@given(
    st.sampled_from([name for name in POLICIES if name != "random-access"]),
    st.lists(
        st.tuples(st.floats(0, 240), st.floats(0, 40), st.floats(0, 9), st.sampled_from([1, 5, 30])),
        min_size=1,
        max_size=60,
    ),
    st.sets(st.sampled_from(sorted(ANCHORS_M)), max_size=30),
    st.sets(st.sampled_from(sorted(ANCHORS_M)), max_size=12),
)
def test_no_scheduled_policy_grants_what_could_collide(policy, facts, rssi, down):
    tags = [waiting(f"t{n}", (x, y), age_s, doubt_m=doubt_m) for n, (x, y, age_s, doubt_m) in enumerate(facts)]
    groups = fill(policy, tags, ANCHORS_M.keys() - rssi, ANCHORS_M.keys() - down)
    nodes = [
        node
        for group, own in zip(groups, names(groups), strict=True)
        for node in (group.assistant, *own, *group.receivers)
    ]
    assert groups
    assert len(nodes) == len(set(nodes))
    assert not down & set(nodes)
    for group in groups:
        assert sorted(member.lane for member in group.members) == list(range(len(group.members)))
        assert len(group.members) <= (1 if group.receivers & rssi else LANES)
        assert all(len(member.receivers) >= 5 for member in group.members)
    for one, other in itertools.permutations(groups, 2):
        senders = [
            (ASSISTANTS_M[one.assistant], 0),
            *((member.tag.position_m, member.tag.doubt_m) for member in one.members),
        ]
        gaps_m = [
            math.dist(place_m, ANCHORS_M[node]) - doubt_m for place_m, doubt_m in senders for node in other.receivers
        ]
        assert one.channel != other.channel or min(gaps_m) > REACH_M


def test_each_policy_shares_a_slot_in_its_own_way():
    tags = [
        waiting("a", (20, 10), 4),
        waiting("b", (22, 12), 3),
        waiting("c", (120, 10), 2),
        waiting("d", (220, 10), 1),
    ]
    assert names(fill("round-robin", tags)) == [["a"]]
    assert names(fill("shared", tags)) == [["a", "b"]]
    assert names(fill("shared", tags, iq=())) == [["a"]]
    assert [(group.assistant, group.channel) for group in fill("reuse", tags)] == [
        ("west", 0),
        ("middle", 0),
        ("east", 0),
    ]
    assert [group.channel for group in fill("frequency", tags)] == [0, 1, 2]
    assert names(fill("auto", tags)) == [["a", "b"], ["c"], ["d"]]


def test_the_receivers_are_few_near_and_all_round():
    (group,) = fill("round-robin", [waiting("a", (122, 21))])
    offsets_m = [(x - 122, y - 21) for x, y in map(ANCHORS_M.get, group.receivers)]
    assert len(offsets_m) == 8
    assert len({(x > 0, y > 0) for x, y in offsets_m}) == 4
    assert "a120-20" in group.receivers


def test_a_tag_that_would_drown_its_neighbours_waits_for_another_slot():
    weak = waiting("weak")._replace(power_dbm=-50)
    assert names(fill("shared", [weak._replace(age_s=2), waiting("loud", (22, 12))])) == [["weak"]]


def test_priority_favours_speed_and_weight_and_starves_nobody():
    facts = {"slow": (0.1, 0.001), "plain": (1, 1), "heavy": (1, 8), "fast": (9, 1)} | {
        f"t{n}": (1, 1) for n in range(6)
    }
    served_s, turns = dict.fromkeys(facts, 0.0), Counter()
    for now_s in (0.42 * n for n in range(1, 400)):
        tags = [waiting(name, age_s=now_s - served_s[name], speed_mps=v, weight=w) for name, (v, w) in facts.items()]
        ((chosen,),) = names(fill("priority", tags))
        served_s[chosen] = now_s
        turns[chosen] += 1
    assert min(turns["fast"], turns["heavy"]) > 2 * turns["plain"] > 2 * turns["slow"] > 8
