"""The constants of `auto`. None depends on a site: what does is learnt, or comes from the layout or the model."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Motion. People and carts keep a course for some ten seconds, and stop or change their gait less often.
    turns_per_s: float = 0.12
    switches_per_s: float = 0.01
    # A real turn takes a moment, so this often the next round sees the rest of it.
    turn_again: float = 0.1
    # A slight turn, and a reversal at a brisk walk.
    slight_turn_mps: float = 0.5
    wide_turn_mps: float = 2.5
    # The white acceleration of the gentlest curve, and the ratio of each tighter curve's to the last.
    gentlest_curve_m2ps3: float = 0.003
    curve_ratio: float = 8.0
    # Vertical speed varies less than horizontal speed. This is the ratio of their variances.
    climb_ratio: float = 0.25
    # The window over which a rate is measured. Logs do not say theirs, so part of each period counts as unseen.
    window_s: float = 0.4
    min_unseen_fraction: float = 0.25
    # The prior that a target is among the nodes is fused once in this time.
    site_prior_s: float = 0.15

    # Outliers. Anything beyond this many sigmas is taken not to be chance.
    gate: float = 3.0
    # The probability of what should not happen but does: an outlier in clean readings, or a track that is wrong.
    rare: float = 0.01
    outlier_sigmas: float = 8.0
    # The fraction of ranges that are always expected to have come by an echo.
    echo_fraction: float = 0.1
    # The outlier fraction that is expected of a node is these parts of its own recent one, and of its kind's.
    node_outlier_part: float = 0.7
    kind_outlier_part: float = 0.2

    # Learning. What the model assumes counts for this many readings.
    prior_readings: float = 4.0
    # A node's errors within this time of each other count as one.
    sample_s: float = 1.0
    # How long an error that is not white lasts.
    correlation_s: float = 2.5
    # How long noise and biases are remembered.
    noise_memory_s: float = 20.0
    bias_memory_s: float = 200.0
    # Readings of a node that come faster than this are weighted down, as far as their errors last.
    thinning_s: float = 0.2
    # No learnt sigma goes below this fraction of the model's.
    min_sigma_fraction: float = 0.01

    # Integrity. A fix is trusted if its sigma is within this fraction of the layout's scale, plus this much.
    trusted_fraction: float = 0.2
    trusted_m: float = 2.0

    # Rivals. A search needs this many cells for rates, and fewer for positions, which an iterated fit can solve.
    rate_cells: float = 150.0
    position_cells: float = 36.0
    # A search that has gained no weight after so many rounds is given up.
    search_rounds: float = 20.0
    # While a fault lasts, the wait between searches doubles from the first of these to the second. The first is also
    # how long a rival gets to prove itself, and how much of a gap a resting target may have moved in.
    first_wait_s: float = 2.0
    longest_wait_s: float = 30.0
