"""Prints what the parts of Home Assistant that the test loads would install. Its own Python runs this."""

import json
from importlib import resources

for name in ("hassio", "http", "mqtt", "network"):
    manifest = json.loads((resources.files("homeassistant") / "components" / name / "manifest.json").read_text())
    print(*manifest.get("requirements", ()))
