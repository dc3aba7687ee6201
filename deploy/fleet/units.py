"""Generates a host's systemd units and its Mosquitto settings."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from dopplernet.broker.messages import Date
from dopplernet.broker.transport.address import MqttAddress, parse_url
from dopplernet.deploy.fleet.layout import BROKER, key_name, unit_name
from dopplernet.deploy.site.device_settings import devices_of
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.site.store import FLEET_FOLDER
from dopplernet.deploy.wiring.equipment import UNSAFE_JOBS, stop_steps
from dopplernet.deploy.wiring.members import role_of
from dopplernet.deploy.wiring.role import Need
from dopplernet.deploy.wiring.run import Member
from dopplernet.estimator.tracking.filters import DEFAULT_FILTER
from dopplernet.hardware.drivers.support.stop import Step
from dopplernet.nodes.store.database import is_url

ROOT = "/opt/dopplernet"
SECRETS = "/etc/dopplernet"
RECORDINGS = "/var/lib/dopplernet"
USER = "dopplernet"
# The operator writes this file by hand, so that dopplernet never handles the database's password.
PASSWORD_FILE = "/etc/dopplernet.pgpass"
MOSQUITTO_FILES = ("authority.pem", "server.pem", "revoked.pem", "rights.acl")
ALL_GROUPS = ("audio", "dialout", "gpio", "i2c", "plugdev", "spi")
GROUPS = {
    "adxl345": ("i2c",),
    "rfm69": ("gpio", "spi"),
    "rtl-sdr": ("plugdev",),
    "rtl-tcp": (),
    **dict.fromkeys(("sound-radar", "sound-rssi"), ("audio",)),
    **dict.fromkeys(("create2", "dwm1001", "k-ld7", "ops243", "pioneer"), ("dialout",)),
}
COMPILED_CODE = "NUMBA_CACHE_DIR=/var/cache/dopplernet"
HARDENING = """\
NoNewPrivileges=yes
CapabilityBoundingSet=
ProtectSystem=strict
ProtectHome=yes
PrivateTmp=yes
ProtectKernelTunables=yes
ProtectKernelModules=yes
ProtectKernelLogs=yes
ProtectControlGroups=yes
ProtectProc=invisible
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK
RestrictNamespaces=yes
RestrictSUIDSGID=yes
LockPersonality=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM
UMask=0027"""


def mosquitto_port(site: Site) -> int | None:
    """Return the port of the fleet's MQTT broker, or None if the fleet uses ZeroMQ."""
    address = parse_url(site.fleet.broker) if site.fleet else None
    return address.port if isinstance(address, MqttAddress) else None


def mosquitto_settings(port: int, folder: str, address: str = "") -> str:
    return f"""\
listener {port} {address}
set_tcp_nodelay true
allow_anonymous false
require_certificate true
use_identity_as_username true
cafile {folder}/authority.pem
crlfile {folder}/revoked.pem
certfile {folder}/server.pem
keyfile {folder}/server.pem
acl_file {folder}/rights.acl
max_packet_size 70000
retain_available false
"""


def secrets_of(site: Site, member: Member) -> tuple[str, ...]:
    if member != BROKER:
        return (key_name(member.id),)
    return MOSQUITTO_FILES if mosquitto_port(site) else ("curve.json",)


def stops_of(site: Site, members: Sequence[Member]) -> dict[str, list[Step]]:
    """Return the steps that stop each node's devices, for those nodes that the lightweight stop hook can handle."""
    ids = {member.id for member in members}
    return {node.id: steps for _, node in site.equipped() if node.id in ids and (steps := stop_steps(node))}


def _access_to(database: str) -> str:
    """Return the unit's line that gives access to the database. Even a reader of SQLite writes to its folder."""
    if is_url(database):
        return f"Environment=PGPASSFILE={PASSWORD_FILE}"
    folder = Path(database).parent
    return f"StateDirectory={folder.name}" if folder == Path(FLEET_FOLDER) else f"ReadWritePaths=-{folder}"


def _broker_lines(site: Site) -> list[str]:
    if mosquitto_port(site):
        return ["Type=notify", f"ExecStart=/usr/sbin/mosquitto -c {ROOT}/current/mosquitto.conf"]
    return _process_lines(site, BROKER)


def _command(member: Member) -> str:
    return f"{ROOT}/current/dopplernet node {ROOT}/current/site.toml {member.id}"


def _folder_name(member: Member) -> str:
    return unit_name(member.id).removesuffix(".service").replace(":", "+")


def _process_lines(site: Site, member: Member, flags: str = "") -> list[str]:
    return [
        "Type=notify",
        f"ExecStart={_command(member)} --key %d/{secrets_of(site, member)[0]}{flags}",
        "WatchdogSec=10",
        f"RuntimeDirectory={_folder_name(member)}",
        "RuntimeDirectoryPreserve=yes",
    ]


def _role_lines(site: Site, member: Member) -> list[str]:
    role = role_of(member)
    if Need.RECORDINGS_FOLDER in role.needs:
        lines = [*_process_lines(site, member, f" --out {RECORDINGS}"), "StateDirectory=dopplernet"]
    else:
        lines = _process_lines(site, member)
    if Need.STATE_FOLDER in role.needs:
        lines.append(f"StateDirectory={_folder_name(member)}")
    if Need.COMPILED_TRACKER in role.needs and site.tracking.filter == DEFAULT_FILTER:
        lines += ["CacheDirectory=dopplernet", f"Environment={COMPILED_CODE}", "TimeoutStartSec=1800"]
    if Need.DATABASE in role.needs and site.store and site.store.database:
        lines.append(_access_to(site.store.database))
    if role.is_background:
        lines.append("CPUSchedulingPolicy=batch")
    if any(access.kind is Date and access.when(site) for access in role.writes):
        lines.append("SystemCallFilter=adjtimex clock_adjtime")  # lets it ask if the clock is synced, but not set it
    return lines


def _device_lines(site: Site, member: Member) -> list[str]:
    node = site.find_equipped(member.id)
    devices = devices_of(node) if node else []
    if not devices:
        return ["PrivateDevices=yes"]
    lines = []
    if any(device.driver.job in UNSAFE_JOBS for device in devices):
        hook = f"{ROOT}/current/stop {member.id}" if stops_of(site, [member]) else f"{_command(member)} --make-safe"
        lines += [f"ExecStopPost={hook}", "WatchdogSec=3"]
    groups = sorted({group for device in devices for group in GROUPS.get(device.name, ALL_GROUPS)})
    return [*lines, f"SupplementaryGroups={' '.join(groups)}"]


def unit_text(site: Site, member: Member) -> str:
    """Returns the member's systemd unit. An id has only letters, digits and _ . -, so it needs no escaping."""
    lines = [f"LoadCredential={name}:{SECRETS}/{name}" for name in secrets_of(site, member)]
    lines += _broker_lines(site) if member == BROKER else _role_lines(site, member)
    lines += _device_lines(site, member)
    service = "\n".join(lines)
    return f"""\
[Unit]
Description=dopplernet {member.role} {member.id}
After=network.target
StartLimitIntervalSec=0

[Service]
User={USER}
{service}
Restart=always
RestartSec=0.2
TimeoutStopSec=10
{HARDENING}

[Install]
WantedBy=multi-user.target
"""
