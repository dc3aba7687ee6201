"""The commands `deploy`, `revoke` and `logs`, which manage a fleet over SSH."""

from __future__ import annotations

from importlib import import_module
from typing import Annotated

from typer import Argument, Option

from dopplernet.cli.support.arguments import SiteName
from dopplernet.formats.text import InputError


def deploy(
    site: SiteName,
    limit: Annotated[list[str] | None, Option(metavar="HOST,...", help="Only these hosts.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Say what would change.")] = False,
    rollback: Annotated[bool, Option("--rollback", help="Go back to the release before.")] = False,
) -> int:
    """Example: dopplernet deploy yard.toml --dry-run"""
    _prepare_ssh()
    from dopplernet.cli.support.fleet_tasks import deploy_site

    return deploy_site(site, limit or [], dry_run=dry_run, rollback=rollback)


def revoke(
    site: SiteName,
    node: Annotated[str, Argument(metavar="NODE", help="Its id, or operator, or viewer.")],
    reissue: Annotated[bool, Option("--reissue", help="And give it a new key.")] = False,
) -> int:
    """Example: dopplernet revoke yard.toml cart"""
    _prepare_ssh()
    from dopplernet.cli.support.fleet_tasks import revoke_key

    return revoke_key(site, node, reissue=reissue)


def logs(
    site: SiteName,
    node: Annotated[str | None, Argument(metavar="[NODE]", help="Its id. Default: all.")] = None,
    lines: Annotated[int, Option("-n", "--lines", metavar="N", min=1, help="From each host.")] = 50,
    follow: Annotated[bool, Option("-f", "--follow", help="Go on until Ctrl-C.")] = False,
) -> int:
    """Example: dopplernet logs yard.toml a1 --follow"""
    _prepare_ssh()
    from dopplernet.cli.support.fleet_tasks import show_logs

    return show_logs(site, node, lines, follow=follow)


def _prepare_ssh() -> None:
    try:
        from gevent import monkey

        monkey.patch_all()  # must precede any socket, so that hosts are handled concurrently
        import_module("pyinfra.api")
    except ImportError as error:
        raise InputError("this command needs pyinfra; pip install 'pyinfra>=3.2,<4'") from error
