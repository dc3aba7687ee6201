"""Lists the public surface, a line for each name, flag, key and field.

`python -m tests.surface` prints it. At a release, add its new lines to tests/fixtures as a new file.
"""

import asyncio
import contextlib
import dataclasses
import inspect
import json
import re
import subprocess
import tempfile
from importlib import import_module
from pathlib import Path

import aiohttp
import msgspec.inspect

from dopplernet.broker.topics import TOPICS
from dopplernet.cli.app import SUMMARIES, load_command
from dopplernet.deploy.site.schema import Site
from dopplernet.estimator import FILTERS
from dopplernet.estimator.models.kinds import MODELS
from dopplernet.experiments.sweep.definition import _File
from dopplernet.formats.settings.aliases import spellings_of
from dopplernet.hardware.drivers.catalogue import BUILT_IN, find_driver
from tests.forked import dopplernet
from tests.support import COMMAND, PATIENCE_S, ROOT, free_port

MODULES = ("estimator", "estimator.models", "estimator.scheduling", "hardware.drivers", "broker.client")
KEYED_BY_DATA = ("nodes", "counts", "anchors", "statuses", "radio_on_s", "zones")
JSON_PATHS = ("site", "fixes", "targets/cart/history", "nodes", "health", "events")
STORED_PATHS = ("stored", "stored/fixes", "stored/trail", "stored/heat", "stored/zones", "targets/cart/readings")
SHOP = """
anchor = [
    { id = "a0", position = [0, 0], receiver = "none" },
    { id = "a1", position = [8, 0], receiver = "none" },
    { id = "a2", position = [8, 6], receiver = "none" },
    { id = "a3", position = [0, 6], receiver = "none" },
]
zone = [{ id = "floor", corners = [[0, 0], [8, 6]] }]
[site]
name = "shop"
[inlet]
[store]
"""


def python_names():
    for path in MODULES:
        module = import_module(f"dopplernet.{path}")
        for name in getattr(module, "__all__", ("fixes", "stream_fixes", "BusError", "Fix")):
            thing = getattr(module, name)
            yield from _with_parameters(f"{path}.{name}", thing)
            if inspect.isclass(thing):
                fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
                for member in {*vars(thing), *fields}:
                    if not member.startswith("_"):
                        yield from _with_parameters(f"{path}.{name}.{member}", getattr(thing, member, None))


def _with_parameters(name, thing):
    """A parameter that may be given by position must keep its place."""
    yield f"python {name}"
    if inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception)):
        for place, parameter in enumerate(inspect.signature(thing).parameters.values()):
            yield f"python {name}({'*' if parameter.kind == parameter.KEYWORD_ONLY else place} {parameter.name})"


def flags():
    for name in SUMMARIES:
        for place, parameter in enumerate(load_command(name).params):
            is_flag = parameter.opts[0].startswith("-")
            yield from (f"command {name} {word}" for word in (parameter.opts if is_flag else [f"argument {place}"]))


def keys(where, kind):
    match kind:
        case msgspec.inspect.StructType():
            for field in kind.fields:
                for spelling in spellings_of(field.encode_name):
                    yield f"{where}.{spelling}"
                    yield from keys(f"{where}.{spelling}", field.type)
        case msgspec.inspect.UnionType():
            for one in kind.types:
                yield from keys(where, one)
        case msgspec.inspect.VarTupleType():
            yield from keys(where, kind.item_type)
        case msgspec.inspect.LiteralType():
            yield from (f"{where} = {value}" for value in kind.values)


def within(where, value):
    """The keys of a JSON value."""
    for item in value if isinstance(value, list) else ():
        yield from within(where, item)
    for key, item in value.items() if isinstance(value, dict) else ():
        yield f"{where}.{key}"
        yield from within(f"{where}.{key}", item) if key not in KEYED_BY_DATA else ()


async def routes(client):
    async with asyncio.timeout(PATIENCE_S):
        while True:
            with contextlib.suppress(aiohttp.ClientConnectionError):
                await client.post("/api/replay", json={"time_s": 4, "paused": True})
                if await (await client.get("/api/fixes")).json():
                    break
            await asyncio.sleep(0.1)
    found = []
    for path in JSON_PATHS:
        if (answer := await client.get(f"/api/{path}")).status in (200, 503):
            found += [f"route GET /api/{path}", *within(f"route GET /api/{path} ", await answer.json())]
    for path in ("/api/robots/rover/goto", "/api/robots/rover/stop", "/api/replay"):
        answer = await client.post(path, json={})
        found += [f"route POST {path}"] * (answer.ok or "no such robot" in await answer.text())
    found += ["route GET /"] * (await client.get("/")).ok
    async with client.ws_connect("/api/stream") as stream:
        found += [f"route GET /api/stream .{key}" for key in await stream.receive_json()]
    return found + [f"metric {one}" for one in re.findall("# TYPE (.*)", await (await client.get("/metrics")).text())]


async def gateway():
    port, recording = free_port(), ROOT / "tests/fixtures/v1/recording.mcap"
    words = (COMMAND, "replay", recording, "--web", str(port))
    replay = await asyncio.create_subprocess_exec(*words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        async with aiohttp.ClientSession(f"http://127.0.0.1:{port}") as client:
            return await routes(client)
    finally:
        replay.kill()
        await replay.wait()


async def stored_routes(client):
    """Of a running site with a store and an inlet. It is fed until each route has something to show."""
    ranges = [{"target": "cart", "node": f"a{n}", "kind": "range_m", "value": 5.0} for n in range(4)]
    answers = {}
    async with asyncio.timeout(PATIENCE_S):
        while len(answers) <= len(STORED_PATHS):
            with contextlib.suppress(aiohttp.ClientConnectionError):
                if (answer := await client.post("/api/readings", json=ranges)).ok:
                    answers["POST /api/readings"] = await answer.json()
                for path in STORED_PATHS:
                    answer = await client.get(f"/api/{path}", params={"target": "cart"} if "trail" in path else {})
                    if answer.ok and (body := await answer.json()) and _has_no_empty_list(body):
                        answers[f"GET /api/{path}"] = body
            await asyncio.sleep(0.2)
    return [line for route, body in answers.items() for line in (f"route {route}", *within(f"route {route} ", body))]


def _has_no_empty_list(body):
    return not isinstance(body, dict) or all(body.get(key, True) for key in ("cells", "targets", "readings", "rounds"))


async def site_with_a_store():
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        (site := Path(folder, "shop.toml")).write_text(SHOP)
        words = (COMMAND, "run", site, "--web", str(port))
        run = await asyncio.create_subprocess_exec(*words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        try:
            async with aiohttp.ClientSession(f"http://127.0.0.1:{port}") as client:
                found = await stored_routes(client)
        finally:
            run.terminate()
            await run.wait()
        return [*found, *stored_columns(Path(folder, "shop.sqlite"))]


def stored_columns(store):
    for name, words in {"where": [store], "history": [store, "cart"]}.items():
        dopplernet(name, *words, "-o", table := store.with_suffix(".csv"))
        yield from (f"column {name} {column}" for column in table.read_text().partition("\n")[0].split(","))


def benchmarks():
    return (f"module experiments.bench.{path.stem}" for path in ROOT.glob("experiments/bench/bench_*.py"))


def results(site):
    with tempfile.TemporaryDirectory() as folder:
        # Long enough for fixes, and in the survey so short that some anchors are still unplaced.
        dopplernet("run", site, "--virtual", "--duration", 10 if site == "survey" else 8, "--out", folder)
        yield from within(f"summary {site}", json.loads(Path(folder, "summary.json").read_text()))
        for table in Path(folder).glob("*.csv"):
            yield from (f"column {table.name} {name}" for name in table.read_text().partition("\n")[0].split(","))


def surface():
    structs = {"key site": Site, "key experiment": _File}
    structs |= {f"key driver {name}": find_driver(name).settings_type for name in BUILT_IN}
    structs |= {f"message {topic.name}": kind for kind, topic in TOPICS.items()}
    return {
        *python_names(),
        *flags(),
        *asyncio.run(gateway()),
        *asyncio.run(site_with_a_store()),
        *benchmarks(),
        *(f"message reading.kind = {kind}" for kind in MODELS),
        *(f"filter {name}" for name in FILTERS),
        *(f"topic {' '.join(filter(None, topic))}" for topic in TOPICS.values()),
        *(line for where, kind in structs.items() for line in keys(where, msgspec.inspect.type_info(kind))),
        *(line for site in ("walk", "robot", "radar", "survey") for line in results(site)),
    }


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
