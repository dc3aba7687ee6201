"""What a kind of measurement must say of itself. Every filter, the search, the survey and the bounds go by this."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dopplernet.estimator.models.noise import Noise
from dopplernet.estimator.models.state import PLANAR, POSITIONS, VELOCITIES, VX, VY, VZ, X, Y, Z, axes_of
from dopplernet.estimator.records import Array

# Along x, y and z: three numbers, or three arrays of them.
Vector = tuple[Any, Any, Any]
# The value, and its Jacobians with respect to the target's position and velocity.
Prediction = tuple[Any, Vector, Vector]

STILL: Vector = (0.0, 0.0, 0.0)
STEP = 1e-5
_FORM = (
    "predict must return a value and its Jacobians by position and by velocity, of three numbers each; "
    "if your function returns only the value, wrap it in with_jacobian"
)


class Wave(NamedTuple):
    speed_mps: float
    length_m: float

    @classmethod
    def of(cls, speed_mps: float, carrier_hz: float) -> Wave:
        return cls(speed_mps, speed_mps / carrier_hz)


@dataclass(frozen=True)
class Model:
    kind: str
    # From the target's offset from the node in metres, and its velocity in m/s.
    predict: Callable[[Vector, Vector], Prediction]
    noise: Noise
    # How many nodes it takes to be sure of a place in the plane.
    nodes_needed: int = 3
    # What one unit of a reading is, in the prediction's unit.
    unit: Callable[[Wave], float] = lambda _: 1.0
    # All of a round's readings of this kind are off by one unknown amount.
    shares_offset: bool = False
    # A reading names a second node. Unless it is bistatic, it is the node's value less that of the second.
    has_reference: bool = False
    # Of an angle, after which it repeats.
    period: float = 0.0
    # A reading is the sum of the predictions for its node and for its reference, as when the target reflects a signal.
    is_bistatic: bool = False

    @cached_property
    def is_rate(self) -> bool:
        """Whether it depends on the velocity."""
        return any(self.predict((1.0, 2.0, 3.0), (0.3, 0.5, 0.7))[2])

    def takes_reference(self, node: str, reference: str) -> bool:
        """Return whether a reading of `node` may have this reference. Only a bistatic one may name the node itself."""
        return bool(reference) and (self.is_bistatic or reference != node)

    def try_out(self) -> None:
        """Raises ValueError unless its prediction has the right form."""
        prediction = self.predict((1.0, 2.0, 3.0), (0.3, 0.5, 0.7))
        try:
            value, by_position, by_velocity = prediction
            is_sound = len(by_position) == len(by_velocity) == 3 and np.isfinite([value, *by_position]).all()
        except (TypeError, ValueError) as error:
            raise ValueError(_FORM) from error
        if not is_sound:
            raise ValueError(_FORM)

    def linearize(self, states: Array, nodes_m: Array) -> tuple[Array, Array]:
        """States (..., size) and nodes (..., n, 3) give predictions (..., n) and their Jacobians (..., n, size).

        A node's z is its height above the one that the target was given.
        """
        size = states.shape[-1]
        parts = np.moveaxis(states[..., None], -2, 0)
        z_m, vz_mps = (0.0, 0.0) if size == PLANAR else (parts[Z], parts[VZ])
        offset_m = (parts[X] - nodes_m[..., 0], parts[Y] - nodes_m[..., 1], z_m - nodes_m[..., 2])
        values, by_position, by_velocity = self.predict(offset_m, (parts[VX], parts[VY], vz_mps))
        H = np.zeros((*np.shape(values), size))
        for axis in range(axes_of(size)):
            H[..., POSITIONS[axis]] = by_position[axis]
            H[..., VELOCITIES[axis]] = by_velocity[axis]
        return values, H


def with_jacobian(value_of: Callable[[Vector, Vector], Any]) -> Callable[[Vector, Vector], Prediction]:
    """Makes a `predict` from a function that returns only the value. The Jacobians come from finite differences."""

    def predict(offset_m: Vector, velocity_mps: Vector) -> Prediction:
        def moved(axis: int, step: float) -> Any:
            x, y, z, vx, vy, vz = (part + step * (at == axis) for at, part in enumerate((*offset_m, *velocity_mps)))
            return value_of((x, y, z), (vx, vy, vz))

        value = value_of(offset_m, velocity_mps)
        # The gentler side, because an angle may jump on the other.
        sides = [(moved(axis, STEP) - value, value - moved(axis, -STEP)) for axis in range(6)]
        x, y, z, vx, vy, vz = (np.where(abs(up) < abs(down), up, down) / STEP for up, down in sides)
        return value, (x, y, z), (vx, vy, vz)

    return predict
