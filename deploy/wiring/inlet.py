"""What a site file says of its inlet."""

from __future__ import annotations

import glob
import os

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.transport.credential import Credential
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.gateway import mqtt_address
from dopplernet.formats.text import InputError
from dopplernet.nodes.inlet.payloads import MAX_ID_LENGTH, is_id

PASSWORD_VARIABLE = "DOPPLERNET_INLET_PASSWORD"


def check_inlet(site: Site) -> None:
    if (inlet := site.inlet) is None:
        return
    if inlet.broker is not None:
        mqtt_address("inlet", inlet.broker)
    elif inlet.format == "espresense":
        raise InputError('inlet: ESPresense speaks only MQTT; add broker = "mqtt://HOST:1883"')
    names = [tag.id for tag in site.tag]
    for name in (name for name in names if not is_id(name) or names.count(name) > 1):
        raise InputError(f"tag {name!r}: id must be 1 to {MAX_ID_LENGTH} printable characters, and listed once")


def closed_inlet(site: Site) -> str | None:
    """Why no reading could reach the inlet."""
    if site.inlet is not None and site.inlet.broker is None and site.gateway.port is None:
        return "inlet: no reading can reach it; give it a broker, or open HTTP with --web PORT or gateway.port"
    return None


def build_inlet(runtime: Runtime, site: Site, credential: Credential | None) -> Actor:
    # No other node should pay for these imports.
    from dopplernet.broker.transport.mqtt_session import Login
    from dopplernet.nodes.inlet.actor import Inlet, InletSettings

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
    )
    return Inlet(runtime, settings)
