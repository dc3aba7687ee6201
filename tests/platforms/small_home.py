"""Home Assistant with its MQTT integration alone: `small_home.py FOLDER PORT`. Its own Python runs this.

It prints each new state and each warning as a line of JSON. `hass` itself would also start analytics and the front end.
"""

import asyncio
import json
import logging
import sys

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.core_config import async_process_ha_core_config
from homeassistant.setup import async_setup_component


def say(**row):
    print(json.dumps(row, default=str), flush=True)


class Warnings(logging.Handler):
    def emit(self, record):
        say(logger=record.name, warning=self.format(record))


@core.callback
def say_state(event):
    state = event.data["new_state"]
    say(entity=event.data["entity_id"], state=state and state.state, attributes=state and dict(state.attributes))


async def main(folder, port):
    logging.getLogger().addHandler(Warnings(logging.WARNING))
    hass, config = core.HomeAssistant(folder), {"http": {"server_host": ["127.0.0.1"]}}
    loader.async_setup(hass)
    hass.config.skip_pip = True
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    await loader.async_get_custom_components(hass)
    await bootstrap.async_load_base_functionality(hass)
    await async_process_ha_core_config(hass, {})
    hass.bus.async_listen("state_changed", say_state)
    for name in ("homeassistant", "http", "mqtt"):
        assert await async_setup_component(hass, name, config), name
    await hass.async_start()
    if not hass.config_entries.async_entries("mqtt"):  # the form that a user fills in
        form = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
        answers = {
            "broker": "127.0.0.1",
            "port": int(port),
            "other_settings": {"set_client_cert": False, "set_ca_cert": "off", "transport": "tcp"},
        }
        done = await hass.config_entries.flow.async_configure(form["flow_id"], answers)
        assert done["type"] == "create_entry", done
    await asyncio.to_thread(sys.stdin.read)
    await hass.async_stop()


asyncio.run(main(*sys.argv[1:]))
