import pytest

from dopplernet.estimator.radio.regions import DutyBudget, duty_limit


def test_power_and_duty_follow_from_the_region():
    assert [duty_limit("EU", 434.4e6, 2), duty_limit("EU", 434.4e6, 3), duty_limit("US", 915e6, -2)] == [1, 0.1, 1]


@pytest.mark.parametrize("asked", [("US", 433.92e6, -2), ("US", 915e6, 0), ("EU", 434.4e6, 13), ("EU", 434.78e6, -2)])
def test_what_a_region_forbids_is_refused(asked):
    with pytest.raises(ValueError, match=asked[0]):
        duty_limit(*asked)


def test_no_hour_holds_more_than_the_duty():
    budget, on_s = DutyBudget(0.1, 0.0), 0.0
    for start_s in range(3600, 7200, 5):  # after an idle hour, in the longest windows
        if budget.allows(start_s, 5):
            budget.spend(start_s, 5)
            on_s += 5
    assert 340 < on_s <= 360
