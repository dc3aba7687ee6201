"""Builds the gateway, with its page and its outlet."""

from __future__ import annotations

import ipaddress
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from dopplernet.deploy.site.checks import mqtt_address
from dopplernet.deploy.wiring.role import Supplies
from dopplernet.estimator.models.kinds import models_with
from dopplernet.estimator.models.model import Wave
from dopplernet.formats.text import InputError

if TYPE_CHECKING:
    from dopplernet.broker.actor import Actor

TOKEN_VARIABLE = "DOPPLERNET_TOKEN"
PASSWORD_VARIABLE = "DOPPLERNET_OUTLET_PASSWORD"
TOKEN_PATTERN = re.compile(r"[A-Za-z0-9._~-]{16,}")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def token_for(listen: str, given: str | None = None) -> str | None:
    """Return the given token, or else the environment's. A token is required unless `listen` is a loopback address."""
    token = given or os.environ.get(TOKEN_VARIABLE) or None
    if not (TOKEN_PATTERN.fullmatch(token) if token else is_loopback(listen)):
        raise InputError(
            f"a page on {listen} needs a token; set {TOKEN_VARIABLE} to 16 or more random letters and digits"
        )
    return token


def build_gateway(supplies: Supplies) -> Actor:
    # These are imported here so that other nodes do not load them.
    from dopplernet.nodes.gateway.actor import Gateway, WebSettings
    from dopplernet.nodes.gateway.guard import Guard
    from dopplernet.nodes.gateway.outlet import OutletSettings
    from dopplernet.nodes.gateway.residuals import Physics

    site = supplies.site
    credential = supplies.credential
    config = site.gateway
    plan = site.site.floor_plan
    web = None
    outlet = None
    if config.port is not None:
        guard = Guard(
            token_for(config.listen, credential.secrets.token if credential else None),
            [*config.names, *filter(None, [config.host])],
        )
        physics = Physics(
            models_with(site.tracking.own_models()),
            Wave.of(site.site.wave_speed_mps, site.site.carrier_hz),
            supplies.run.target_heights_m(),
            site.inlet.height_m if site.inlet else 0.0,
            site.range_offsets_m(),
        )
        web = WebSettings(config.listen, config.port, guard, Path(plan.image) if plan else None, physics)
    if (given := site.outlet) is not None:
        secret = credential.secrets.outlet_password if credential else os.environ.get(PASSWORD_VARIABLE)
        address = mqtt_address("outlet", given.broker)
        outlet = OutletSettings(address, given.prefix, given.format, given.home_assistant, given.username, secret)
    return Gateway(supplies.runtime, supplies.scenery(), web, outlet, site.store.database if site.store else None)
