"""The constants of the diagnosis."""

from dopplernet.estimator.tracking.auto.tuning import Tuning

GATE = Tuning().gate
# Nothing is said on fewer readings or rounds than this, or on fewer than a third as many rare events.
ENOUGH = 30
FEW = ENOUGH // 3
# A node disagrees if this fraction of its readings is beyond the gate. Noise and outliers give a few per cent.
DISAGREEING_FRACTION = 0.2
# A mistake in the set-up is looked for if single rounds misfit by this much, and must make them fit twice as well.
MIN_MISFIT_M = 0.08
# A second mistake that leaves up to this many times the first one's misfit is named too.
NEARLY_AS_GOOD = 1.25
# The tracker copes with an offset or an error of height below this, so it is not worth a warning.
HARMLESS_M = 0.6
# A site is too reflective if the lasting error of rates is this many times their model's sigma.
REFLECTIVE_SIGMAS = 0.7
# Nodes are rarely mounted higher than this, unless the site is wider still.
HIGHEST_MOUNT_M = 15.0
