"""What a node measures of a target, with a file for each kind. These names are public, for kinds of your own."""

from dopplernet.estimator.models.model import Model, Wave, with_jacobian
from dopplernet.estimator.models.noise import Noise
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.models.state import Gaussian

# Its older name, which users' models may still import.
with_slopes = with_jacobian

__all__ = ["Gaussian", "Model", "Noise", "Observation", "Wave", "with_jacobian", "with_slopes"]
