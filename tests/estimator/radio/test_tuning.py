import random

from hypothesis import given
from hypothesis import strategies as st

from dopplernet.estimator.radio.tuning import RADIO_STEP_HZ, Tuning


@given(st.floats(-8000, 8000))
def test_any_pair_of_crystals_is_brought_into_the_band_and_kept_there(crystals_hz):
    tuning, draws = Tuning(), random.Random(0)
    for window in range(500):
        crystals_hz += draws.gauss(0.3, 1)
        beat_hz = crystals_hz + tuning.steps * RADIO_STEP_HZ
        if window >= 3:
            assert tuning.locked
            assert 300 <= beat_hz <= 400
        tuning.hear(abs(beat_hz), tuning.steps)
