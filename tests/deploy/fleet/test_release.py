"""What deploy works out before it touches a host."""

import pytest

from dopplernet.deploy.fleet.installer import platform_of
from dopplernet.deploy.fleet.layout import hosts_of, unit_name
from dopplernet.deploy.fleet.release import name_of, programs_for, release_files
from dopplernet.deploy.fleet.remote import HostError
from dopplernet.deploy.site.store import with_fleet_store
from dopplernet.formats.text import InputError
from tests.forked import dopplernet
from tests.support import site_like, site_text

PI = {"machine": ["aarch64"], "bits": ["64"], "python": ["3.13"], "glibc": ["41"], "systemd": ["/run/systemd/system"]}
ROVER = {"id": "rover", "host": "Rover.local", "device": ["rfm69", {"driver": "create2", "port": "/dev/serial0"}]}


def fleet_site(**robot):
    return site_like("robot", site={"region": "EU"}, robot=[ROVER | robot], fleet={"broker": "mqtt://hub:8883"})


def test_a_robots_unit_halts_it_and_has_only_its_groups_and_its_key():
    site = fleet_site()
    hosts = hosts_of(site)
    assert (list(hosts), programs_for(site, hosts["hub"])) == (["hub", "rover.local"], {"mosquitto": "mosquitto"})
    files = release_files(site, "text", hosts["rover.local"], "libraries")
    unit = files["units/dopplernet-rover.service"].decode().splitlines()
    assert {"SupplementaryGroups=dialout gpio spi", "LoadCredential=rover.key:/etc/dopplernet/rover.key"} <= set(unit)
    assert "ExecStopPost=/opt/dopplernet/current/stop rover" in unit
    assert set(files["needs"].split()) == {b"spi", b"uart", b"watchdog"}
    assert name_of(files) != name_of(release_files(site, "other text", hosts["rover.local"], "libraries"))


@pytest.mark.parametrize(
    ("robot", "words"), [({"host": None}, "needs a host"), ({"host": "-oProxyCommand=x"}, "host must be")]
)
def test_a_bad_host_is_refused(robot, words):
    with pytest.raises(InputError, match=words):
        hosts_of(fleet_site(**robot))


def stores_of(**sections):
    site = with_fleet_store(site_like("walk", fleet={"broker": "mqtt://hub:8883"}, **sections))
    hosts = hosts_of(site)
    return {
        (host, member.id): release_files(site, "text", [member], "libraries")[f"units/{unit_name(member.id)}"].decode()
        for host, members in hosts.items()
        for member in members
        if member.role == "store"
    }


def test_a_fleet_has_a_store_beside_its_gateway_unless_it_says_otherwise():
    assert "StateDirectory=dopplernet-store" in stores_of(gateway={"port": 80, "host": "map"})["map", "store"]
    assert "PGPASSFILE" in stores_of(store={"database": "postgresql://db/yard", "host": "db"})["db", "store"]
    assert list(stores_of(estimator=[{"id": "store"}])) == [("hub", "store-2")]
    assert stores_of(store={"enabled": False}) == {}
    with pytest.raises(InputError, match="one host"):
        stores_of(gateway={"port": 80}, store={"host": "other"})
    with pytest.raises(InputError, match="only letters"):
        stores_of(store={"database": "/mnt/a\nExecStartPre=b/store"})


def test_units_of_different_ids_differ_in_plain_ascii():
    names = [unit_name(node) for node in ("Küche", "Kuche", "Kche", "Köche")]
    assert len(set(names)) == 4
    assert "".join(names).isascii()


@pytest.mark.parametrize(
    ("facts", "words"),
    [({"bits": ["32"]}, "32-bit"), ({"machine": ["armv7l"]}, "32-bit"), ({"python": ["3.9"]}, "3.11")],
)
def test_a_host_that_cannot_run_it_says_why(facts, words):
    assert platform_of(PI) == ("aarch64", "3.13", 41)
    with pytest.raises(HostError, match=words):
        platform_of(PI | facts)


def test_init_writes_a_site_that_checks_and_runs_and_never_overwrites(tmp_path):
    dopplernet("init", site := tmp_path / "site.toml")
    assert "no warnings" in dopplernet("check", site).stdout
    assert "cart" in dopplernet("run", site, "--virtual", "--duration", 2).stdout
    assert "there already" in dopplernet("init", site, status=2).stderr


def test_check_doubts_a_poor_geometry_and_a_shared_dongle(tmp_path):
    text = site_text("walk").replace(", 30, 1.5]", ", 0.1, 1.5]").replace(", 15, 1.5]", ", 0.2, 1.5]")
    (tmp_path / "site.toml").write_text(text.replace("1.5] }", '1.5], host = "pi", device = "rtl-sdr" }', 2))
    said = dopplernet("check", tmp_path / "site.toml", status=1).stderr
    assert "on one line" in said
    assert "a1, a2 open the same device on pi" in said


def test_check_doubts_a_stray_zone_and_a_tag_that_no_anchor_can_hear(tmp_path):
    text = site_text("walk").replace("1.5] }", '1.5], device = "rtl-sdr" }')
    (tmp_path / "site.toml").write_text(text + '[[zone]]\nid = "Dock"\ncorners = [[200, 0], [210, 5]]')
    done = dopplernet("check", tmp_path / "site.toml", status=1)
    assert "'Dock' is far outside" in done.stderr
    assert "walker is emulated and no anchor is" in done.stderr
    assert "gateway" in done.stdout
