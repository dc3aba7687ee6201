"""What `auto` assumes, and why. None of it depends on a site: what does is learnt, or comes from the layout."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Motion. People and carts keep a course for some ten seconds, and stop or change their gait less often.
    turns_per_s: float = 0.12
    changes_per_s: float = 0.01
    # A slight turn, and a reversal at a brisk walk.
    turn_sigmas_mps: tuple[float, float] = (0.5, 2.5)
    # Each is eight times the last, which is close enough for a mixture to stand for any between them.
    curve_noises_m2ps3: tuple[float, float, float, float] = (0.003, 0.025, 0.2, 1.6)
    # What moves on a floor, or flies in a room, changes its vertical speed about half as much.
    climb_variance_fraction: float = 0.25
    resting_probability: float = 0.7
    # Of a target that has just been found: a brisk walk.
    speed_sigma_mps: float = 2.0
    # The papers' window, and ours. Logs do not say theirs, so some of each period is always taken to be unseen.
    window_s: float = 0.4
    min_unseen_fraction: float = 0.25
    # Few turns change a range rate by more, so a reading further off counts less before anything is fitted.
    widest_turn_mps: float = 10.0

    # Sensors. Ranges read up to some per cent long from their clocks, and decimetres from their antennas' delays.
    scale_sigma: float = 0.04
    offset_sigma_m: float = 0.3
    # In readings. Noise and biases stay, the fraction of outliers drifts, and a blocked path clears in a few steps.
    long_memory: float = 300.0
    short_memory: float = 30.0
    echo_memory: float = 4.0
    # The model's own sigma counts for this many readings, and no learnt one goes below this fraction of it.
    first_freedom: float = 4.0
    min_sigma_fraction: float = 0.01
    # From about here on, a window resolves the echoes, and their pull grows no further.
    resolved_speed_mps: float = 1.0
    # Neither is ever ruled out, however clean the readings have been.
    min_outlier_fraction: float = 0.003
    min_echo_fraction: float = 0.01
    # The width of the outliers' distribution. Inside about half of it, they cannot be told from noise.
    outlier_sigmas: float = 8.0
    # Successive residuals correlate this much by chance. At the upper limit, sigma is tripled.
    correlations: tuple[float, float] = (0.05, 0.8)

    # Divergence: residuals of twice their sigma, or a gap in position that chance gives once in 20,000 rounds.
    max_mean_nis: float = 4.0
    max_chi2: float = 20.0
    # A target that is slower passes for one at rest now and then, and that pulls too.
    creeping_mps: float = 0.1
    # Of the nodes' spacing. Up to the first a fix is trusted. Beyond the second, no Gaussian fits what is known.
    trusted_spacings: float = 0.2
    lost_spacings: float = 0.4
    # In radii of the layout. From further away all nodes lie in one direction, and rates never bring a track back.
    runaway_radii: float = 4.0

    # Echoes of rates. The least and the most that are expected; with more, they would explain any round.
    rate_echo_fractions: tuple[float, float] = (0.001, 0.28)
    echoes_per_found: float = 1.3
    # Blends, for each echo that is found, times the half of its rate that a blend loses.
    slowing: float = 0.4
    # About a leg's length, over which an echo's error lasts.
    slip_s: float = 15.0
    # With this many, it takes two rounds to say what one should.
    telling_echo_fraction: float = 0.06

    # The monitor. A repeat says nothing new, so it is left out at the first chance. Its node is named at the second.
    stuck_chances: tuple[float, float] = (1e-3, 1e-15)
    # Readings to spare, for each that is rejected.
    consensus: float = 0.6
    # A miss is this many jitters, in so many of a node's readings in a row: lengths, and rates, which turns upset.
    misfit_sigmas: float = 2.0
    misfit_readings: tuple[int, int] = (3, 8)
    # A fault moves the position further than its residuals show, since the fit hides as much of it as it can.
    protection: float = 1.5
    # A wrong height lengthens ranges up to about this far, and passes for their calibration.
    near_m: float = 8.0
    # Residuals correlate this much with those of a while ago by chance.
    chance_lasting: float = 0.1
    # No echo's error lasts so well.
    max_lasting: float = 0.25
    # In rounds. Discord ends below the first fraction of them, and begins above the second.
    doubt_memory: float = 11.0
    discords: tuple[float, float] = (0.1, 0.35)
    # A velocity that jumps back within this time, this often in so many rounds, is two targets'.
    shortest_leg_s: float = 2.5
    max_returns: float = 5.0
    returns_memory: float = 40.0
    misled_jitters: float = 10.0
    # Noise of so many times its model's, for lengths and for rates, was garbage if this many readings in a row have
    # under a third of it. Chance gives that once in 100 million.
    garbage_sigmas: tuple[float, float] = (2.0, 4.0)
    calm_readings: int = 14

    # The search. With this many cells, a model is nearly linear across each.
    cells: int = 150
    # Low, because a straight leg says most about position. The fit makes room for turns.
    search_noise_m2ps3: float = 0.04
    # The log likelihood that one round can hold against a cell, since the round itself may be bad. Three drop it.
    max_evidence: float = 6.0
    # With fewer, cells agree by chance. After more, the right one may be among those that were dropped.
    search_rounds: tuple[int, int] = (5, 60)
    # Of the velocity, which at rest averages 2 or 3. Below this, what rates seem to say of position is noise.
    moving_chi2: float = 5.5
    # Up to this, it counts in proportion.
    telling_chi2: float = 25.0
    # A track that is only in doubt is usually still right.
    incumbent_probability: float = 0.97


SETTINGS = Tuning()
