"""Builds the inlet."""

from __future__ import annotations

import glob
import os

from dopplernet.broker.actor import Actor
from dopplernet.deploy.site.checks import mqtt_address
from dopplernet.deploy.wiring.role import Supplies
from dopplernet.estimator.models.kinds import models_with

PASSWORD_VARIABLE = "DOPPLERNET_INLET_PASSWORD"


def build_inlet(supplies: Supplies) -> Actor:
    # No other node should pay for these imports.
    from dopplernet.broker.transport.mqtt_client import Login
    from dopplernet.nodes.inlet.actor import Inlet, InletSettings

    site = supplies.site
    credential = supplies.credential
    own = site.inlet
    assert own is not None
    password = credential.secrets.inlet_password if credential else os.environ.get(PASSWORD_VARIABLE)
    settings = InletSettings(
        login=Login(mqtt_address("inlet", own.broker), own.username, password) if own.broker else None,
        form=own.format,
        nodes=set(site.receivers_m()),
        estimators=[node.id for node in site.estimator],
        robots={robot.id for robot in site.robot},
        patterns=[*own.targets, *(glob.escape(tag.id) for tag in site.tag)],
        gather_s=own.gather_s,
        max_targets=own.max_targets,
        max_readings_per_s=own.max_readings_per_s,
        surveys=site.surveys(),
        models=models_with(site.tracking.own_models()),
    )
    return Inlet(supplies.runtime, settings)
