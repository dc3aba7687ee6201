"""What a node measures of a target, with a file for each kind. These names are public, for kinds of your own."""

from dopplernet.estimator.models.model import Model, Wave, with_slopes
from dopplernet.estimator.models.noise import Noise
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.models.state import Gaussian

__all__ = ["Gaussian", "Model", "Noise", "Observation", "Wave", "with_slopes"]
