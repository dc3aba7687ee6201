import re

import numpy as np
import pytest

from dopplernet.analysis.outcome import Outcome
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.site.rooms import room_of
from dopplernet.formats.text import InputError
from dopplernet.hardware.emulated.barriers import Barriers
from dopplernet.hardware.emulated.materials import MATERIALS
from tests.support import blocks, on_virtual_time, site_like, site_text

RACK = "{ ends = [[1, 1], [9, 1]] },"


def test_a_named_room_stands_round_the_nodes():
    room = room_of(site_like("crowd", emulation={"room": "steel"}))
    assert (room.low_m, room.high_m) == ((-2, -2, 0), (52, 32, 8))
    assert (room.floor, room.walls, room.roof) == tuple(MATERIALS[name] for name in ("concrete", "steel", "steel"))
    assert len(room.clutter_m) == round(54 * 34 / 25)
    assert room_of(site_like("crowd")) is None


def test_a_room_grows_to_hold_every_route():
    room = room_of(site_like("walk", emulation={"room": "light"}, tag=[{"id": "t", "route": [[5, 5], [70, 5, 11]]}]))
    assert (room.low_m[2], room.high_m[0], room.high_m[2]) == (-0.3, 72, 12)


def test_the_seed_places_the_clutter():
    site = site_like("walk", emulation={"room": "light"})
    assert room_of(site, 1) == room_of(site, 1) != room_of(site, 2)


def test_the_manuals_room_loads(tmp_path):
    (path := tmp_path / "shop.toml").write_text(site_text("walk") + blocks("docs/reference/emulator.md", "toml")[1])
    room = room_of(load_site(str(path)))
    assert [(one.width_m, one.height_m) for one in room.barriers] == [(2.4, 4), (1.2, 4), (0.2, 6)]


def test_nobody_in_the_warehouse_goes_through_a_rack():
    site = load_site("warehouse")
    racks = Barriers(room_of(site).barriers, site.site.carrier_hz)
    routes_m = np.array([[[*point_m, 1] for point_m in tag.route] for tag in site.tag])
    assert not racks.toll(routes_m, np.roll(routes_m, 1, axis=1))[0].any()


@pytest.mark.parametrize(
    ("room", "words"),
    [
        ('"metal"', "emulation.room is 'metal'; use one of 'concrete', 'field', 'light', 'steel'"),
        ('{ wall = "steel" }', "emulation.room: unknown key 'wall'; did you mean 'walls'?"),
        ('{ roof = "tin" }', "emulation.room.roof is 'tin'; use one of 'brick',"),
        ("{ corners = [[0, 0], [30, 30]] }", "emulation.room.corners: 'a3' is outside them, at [50, 0]; move it"),
        ("{ corners = [[0, 0], [0, 30]] }", "emulation.room.corners are under 1 m apart"),
        ("{ height_m = 2 }", "emulation.room.height_m: 'mast' is above it, at 2.5 m; lower it or raise the roof"),
        ("{ racks = [{ width_m = 1 }] }", "emulation.room.racks number 1: the key 'ends' is missing; add it"),
        ("{ inner_walls = [{ ends = [[1, 1], [1, 1]] }] }", "inner_walls number 1: its ends are at one place"),
        ('{ clutter = "much" }', "emulation.room.clutter must be a whole number or a list"),
        ("{ clutter = 1001 }", "emulation.room.clutter: there are 1001 pieces, and the limit is 1000"),
        (f"{{ racks = [{RACK * 201}] }}", "there are 201 racks and inner_walls, and the limit is 200"),
        # What follows these is no TOML, so they are refused before it is parsed.
        (f"{{ racks = [{RACK * 9000}] }}", "there are 9000 racks and inner_walls"),
        (f"{{ clutter = [{'[1, 1, 1], ' * 20000}] }}", "there are 20000 pieces"),
    ],
    ids=lambda value: value[:30],
)
def test_a_wrong_room_names_the_key_and_the_remedy(tmp_path, room, words):
    (path := tmp_path / "yard.toml").write_text(f"{site_text('walk')}[emulation]\nroom = {room}")
    with pytest.raises(InputError, match=f"yard.toml: .*{re.escape(words)}"):
        load_site(str(path))


def test_a_room_is_not_for_sound():
    with pytest.raises(InputError, match=r"emulation\.room: its materials are for radio"):
        site_like("walk", site={"wave_speed_mps": 343, "carrier_hz": 20e3}, emulation={"room": "light"})


@pytest.mark.slow
@on_virtual_time
async def test_tags_are_tracked_among_the_warehouses_racks(running):
    async with running("warehouse") as (network, heard):
        await network.advance(8)
    errors_m = Outcome(heard.messages).errors_m()
    assert len(errors_m) == 24
    assert np.median(np.concatenate(list(errors_m.values()))) < 1
