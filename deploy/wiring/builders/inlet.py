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
    # These are imported here so that other nodes do not load them.
    from dopplernet.broker.transport.mqtt_client import Login
    from dopplernet.nodes.inlet.actor import Inlet, InletSettings
    from dopplernet.nodes.inlet.payloads import ESPRESENSE_KINDS

    site = supplies.site
    credential = supplies.credential
    config = site.inlet
    assert config is not None
    password = credential.secrets.inlet_password if credential else os.environ.get(PASSWORD_VARIABLE)
    models = models_with(site.tracking.own_models())
    settings = InletSettings(
        login=Login(mqtt_address("inlet", config.broker), config.username, password) if config.broker else None,
        form=config.format,
        nodes=set(site.receivers_m()),
        estimators=[node.id for node in site.estimator],
        robots={robot.id for robot in site.robot},
        patterns=[*config.targets, *(glob.escape(tag.id) for tag in site.tag)],
        gather_s=config.gather_s,
        max_targets=config.max_targets,
        max_readings_per_s=config.max_readings_per_s,
        surveys=site.surveys(),
        models={kind: models[kind] for kind in config.kinds or models},
        espresense_kind=(config.kinds or ESPRESENSE_KINDS)[0],
    )
    return Inlet(supplies.runtime, settings)
