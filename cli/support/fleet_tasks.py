"""Does the work of `deploy`, `revoke` and `logs`. Import it only after gevent has patched the sockets."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path

from dopplernet.deploy.fleet.installer import Installer, probe, rollback_steps
from dopplernet.deploy.fleet.keyring import Keyring
from dopplernet.deploy.fleet.layout import UNIT_PREFIX, hosts_of, keys_folder, unit_name
from dopplernet.deploy.fleet.remote import HostError, Remote, on_each, remotes
from dopplernet.deploy.site.loading import load_site, site_text
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.run import Member
from dopplernet.formats.text import InputError, printable, suggest

FOLLOW_PERIOD_S = 1.0


def _load(name: str, *, complete: bool) -> tuple[Site, dict[str, list[Member]]]:
    site = load_site(name, complete=complete)
    try:
        return site, hosts_of(site)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _remotes(name: str, site: Site, hosts: Iterable[str]) -> list[Remote]:
    assert site.fleet is not None
    return remotes(site.fleet, hosts, Path(name).parent)


def deploy_site(name: str, limit: Sequence[str], *, dry_run: bool, rollback: bool) -> int:
    """Deploy or roll back the site on its hosts. Returns the exit status, which is 1 if any host failed."""
    site, hosts = _load(name, complete=not rollback)
    assert site.fleet is not None
    chosen = [host.strip().lower() for words in limit for host in words.split(",")] or list(hosts)
    for host in chosen:
        if host not in hosts:
            raise InputError(f"--limit: {name} has no host {host!r}; {suggest(host, hosts)}")
    keyring = Keyring(keys_folder(name, site), site)
    if keyring.is_new and limit and not rollback and next(iter(hosts)) not in chosen:
        raise InputError(f"{keyring.folder}: there are no keys yet, so the broker needs them too; leave out --limit")
    if not (dry_run or rollback):
        keyring.save()
    packages = [str(Path(name).parent / one) if one.endswith(".whl") else one for one in site.fleet.packages]
    installer = Installer(site, site_text(name), keyring, packages)

    def serve(remote: Remote) -> str:
        facts = probe(remote)
        steps = rollback_steps(remote, facts) if rollback else installer.steps(remote, facts, hosts[remote.name])
        for step in steps:
            print(f"{remote.name}: {'would ' if dry_run else ''}{step.words}", file=sys.stderr, flush=True)
            if dry_run:
                continue
            advice = step.do()
            if isinstance(advice, str) and advice:
                print(f"warning: {remote.name}: {advice}", file=sys.stderr)
        if not steps:
            return "unchanged"
        return "would change" if dry_run else "changed"

    failed = []
    for host, result in on_each(_remotes(name, site, dict.fromkeys(chosen)), serve):
        if isinstance(result, HostError):
            print(f"{host}: FAILED: {printable(str(result))}", flush=True)
            failed.append(host)
        else:
            print(f"{host}: {printable(result)}", flush=True)
    if keyring.is_new and not (dry_run or rollback):
        print(f"The fleet's keys are in {keyring.folder}. Keep them secret, and keep a copy.", file=sys.stderr)
    if failed:
        print(
            f"error: {len(failed)} of {len(chosen)} hosts failed; try again with --limit {','.join(failed)}",
            file=sys.stderr,
        )
    return 1 if failed else 0


def revoke_key(name: str, node: str, *, reissue: bool) -> int:
    """Revoke a node's key, and deploy to the broker's host at once so that the old key stops working."""
    site, hosts = _load(name, complete=True)
    keyring = Keyring(keys_folder(name, site), site)
    if keyring.is_new:
        raise InputError(f"{keyring.folder}: there are no keys here; revoke on the machine that deployed")
    if node not in keyring.ids():
        raise InputError(f"{name}: {node!r} has no key; {suggest(node, keyring.ids()[:50])}")
    keyring.revoke(node, reissue=reissue)
    keyring.save()
    node_hosts = [host for host, members in hosts.items() if reissue and any(member.id == node for member in members)]
    status = deploy_site(name, [next(iter(hosts)), *node_hosts], dry_run=False, rollback=False)
    print(
        f"{node}'s old key works until a deploy succeeds" if status else f"{node}'s old key is revoked", file=sys.stderr
    )
    return status


def show_logs(name: str, node: str | None, lines: int, *, follow: bool) -> int:
    site, hosts = _load(name, complete=False)
    homes = {member.id: host for host, members in hosts.items() for member in members}
    if node is not None and node not in homes:
        raise InputError(f"{name}: there is no node {node!r}; {suggest(node, list(homes)[:50])}")
    command = f"journalctl --no-pager -o json -u '{unit_name(node) if node else UNIT_PREFIX + '*'}'"
    cursors = dict[str, str]()
    failed = set[str]()

    def fetch(remote: Remote) -> list[dict[str, str]]:
        since = f"--after-cursor '{cursors[remote.name]}'" if remote.name in cursors else f"-n {lines}"
        entries = [json.loads(line) for line in remote.run(f"{command} {since} || true") if line.startswith("{")]
        if entries:
            cursors[remote.name] = entries[-1]["__CURSOR"].replace("'", "")
        return entries

    chosen = _remotes(name, site, [homes[node]] if node else hosts)
    while True:
        found = []
        for host, result in on_each((remote for remote in chosen if remote.name not in failed), fetch):
            if isinstance(result, HostError):
                print(f"warning: {host}: {printable(str(result))}", file=sys.stderr)
                failed.add(host)
            else:
                found += [(int(entry["__REALTIME_TIMESTAMP"]), host, entry) for entry in result]
        for time_us, host, entry in sorted(found, key=lambda row: row[0]):
            unit = entry.get("UNIT", entry.get("_SYSTEMD_UNIT", "")).removeprefix(UNIT_PREFIX).removesuffix(".service")
            moment = datetime.fromtimestamp(time_us / 1e6, UTC).astimezone()
            print(printable(f"{moment:%b %d %H:%M:%S} {host} {unit}: {entry['MESSAGE']}"), flush=True)
        if not follow or len(failed) == len(chosen):
            return 1 if failed else 0
        time.sleep(FOLLOW_PERIOD_S)
