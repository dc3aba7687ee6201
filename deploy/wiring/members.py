"""Lists the processes of a run, from its site file and the table of roles."""

from __future__ import annotations

from dopplernet.deploy.site.schema import NodeConfig, Site
from dopplernet.deploy.wiring.role import Need, Role
from dopplernet.deploy.wiring.roles import ROLES
from dopplernet.deploy.wiring.run import Member, Run
from dopplernet.formats.text import InputError


def role_of(member: Member) -> Role:
    for role in ROLES:
        if role.name == member.role:
            return role
    raise ValueError(f"there is no role {member.role!r}")


def has_need(member: Member, need: Need) -> bool:
    """Return whether the member's role has this need. A member that is not an actor, such as the broker, has none."""
    return any(role.name == member.role and need in role.needs for role in ROLES)


def running_nodes(run: Run) -> list[tuple[str, NodeConfig]]:
    """Return each node that takes part in the run, with the name of its role, in the order of the table of roles."""
    listed = run.site.nodes()
    running: list[tuple[str, NodeConfig]] = []
    for role in ROLES:
        if not role.runs_in(run):
            continue
        if role.name in Site.__struct_fields__:
            running += [(name, node) for name, node in listed if name == role.name]
        elif any(node.id == role.name for _, node in listed):
            raise InputError(f"the id {role.name!r} is taken by one of dopplernet's own processes; choose another")
        else:
            running.append((role.name, NodeConfig(id=role.name)))
    return running


def members_of(run: Run) -> list[Member]:
    return [Member(node.id, role) for role, node in running_nodes(run)]
