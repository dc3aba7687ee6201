"""The page in Chromium, against real runs."""

import asyncio
import os
import re
import shutil
import signal
import subprocess
import time
from datetime import datetime

import pytest
from playwright.async_api import async_playwright, expect

from dopplernet.formats.logs.log_table import write_log
from tests.estimator.scenes import LAP, RING_M, readings_of
from tests.nodes.gateway.scene import HOSTILE, served, stored_yard
from tests.support import COMMAND, PATIENCE_S, dopplernet, need, site_text

HEIGHT_PATHS = ("fixes", "targets/pallet1/history")
MARKUP = "<img src=x onerror=alert(1)>"
SITE = (
    site_text("robot").partition("waypoints =")[0].replace('name = "robot"', f'name = "{MARKUP}"')
    + f"""
[[tag]]
id = "walker"
route = [[10, 20], [40, 20]]

[[zone]]
id = "{MARKUP}"
corners = [[5, 15], [45, 25]]

[store]
"""
)
# Of the canvas, with the yard fitted into it.
COLOUR_AT = """async (point) => {
  const [{ View }, canvas] = [await import("./view.js"), document.getElementById("map")];
  const view = new View(canvas.cloneNode());
  view.fit([[0, 0], [50, 30]]);
  return [...canvas.getContext("2d").getImageData(...view.toPixels(point), 1, 1).data];
}"""
expect.set_options(timeout=1000 * PATIENCE_S)


@pytest.fixture
async def page():
    program, problems = need(shutil.which("chromium"), "Chromium is not installed"), []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program)
        page = await browser.new_page(
            viewport={"width": 1280, "height": 800}, locale="en-GB", timezone_id="Europe/Amsterdam"
        )
        page.on("pageerror", problems.append)
        page.on("dialog", problems.append)
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or problems.append(request.url))
        yield page
        await browser.close()
    assert problems == []


async def test_a_live_site(page, live, tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    run = live("--web", "0", site=tmp_path / "site.toml")
    await page.goto(await run.address())

    x_m = page.locator("tr[data-target=walker] td").nth(2)
    await expect(x_m).to_have_text(re.compile(r"^1[3-9]\."))
    drawn = await page.locator("#map").screenshot()
    await expect(page.locator("#site-name")).to_have_text(MARKUP)
    await expect(page.locator("#events")).to_contain_text(f"walker entered {MARKUP}")
    assert await page.locator("img[src=x]").count() == 0

    await page.get_by_role("button", name="Send to").click()
    await page.locator("#map").click(position={"x": 3, "y": 200})
    await expect(page.locator("#answer")).to_contain_text("outside the site")
    await page.get_by_role("button", name="Send to").click()
    await page.locator("#map").click()
    await expect(page.locator("tr[data-target=rover] td").nth(2)).to_have_text(re.compile(r"^(9\.[5-9]|1\d\.)"))
    await page.get_by_role("button", name="Stop").click()
    await expect(page.locator("#robots")).to_contain_text("rover: idle")
    assert await page.locator("#map").screenshot() != drawn

    await expect(page.locator("tr[data-node=a3]")).to_contain_text("up")
    run.process.send_signal(signal.SIGSTOP)  # or it would restart the node
    os.kill(run.pids()["a3"], signal.SIGKILL)
    await expect(page.locator("tr[data-node=a3]")).to_contain_text("✕ silent")
    await expect(page.locator("#warnings")).to_contain_text("a3 is silent")
    os.kill(run.pids()["gateway"], signal.SIGKILL)
    await expect(page.locator("#lost")).to_be_visible()
    run.process.send_signal(signal.SIGCONT)
    await expect(page.locator("#lost")).to_be_hidden()
    await expect(page.locator("tr[data-node=a3]")).to_contain_text("● up")

    # The new gateway has only the store to tell it of these.
    await expect(page.locator("tr[data-target=rover] td").nth(2)).to_have_text(re.compile(r"^(9\.[5-9]|1\d\.)"))
    events = await (await page.request.get(f"{await run.address()}/api/events?since=1h ago&target=walker")).json()
    assert [(event["zone"], event["event"]) for event in events] == [(MARKUP, "enter")]
    assert abs(datetime.fromisoformat(events[0]["utc"]).timestamp() - time.time()) < 3600
    await page.locator("tr[data-target=walker]").click()
    await expect(page.locator("#readings caption")).to_contain_text("Doppler shift in Hz")

    await page.set_viewport_size({"width": 380, "height": 800})
    assert await page.evaluate("document.documentElement.scrollWidth") <= 380


async def test_the_page_and_the_api_show_the_pallets_heights(page, live):
    address = await live("--web", "0", site="pallets").address()
    await page.goto(address)
    await expect(page.locator("#targets th").nth(4)).to_have_text("z m")
    await expect(page.locator("tr[data-target=pallet1] td").nth(4)).to_have_text(re.compile(r"^[2-5]\."))
    async with asyncio.timeout(PATIENCE_S):
        while True:  # on a busy machine, the history may begin with the pallet half way up
            fixes, history = [await (await page.request.get(f"{address}/api/{path}")).json() for path in HEIGHT_PATHS]
            if history and abs(history[-1]["z"] - history[0]["z"]) > 1:
                break
            await asyncio.sleep(0.3)
    assert fixes[0].keys() >= {"z", "vz", "sigma_z"}
    assert history[-1]["utc"] > history[0]["utc"]
    await expect(page.locator("#no-store")).to_be_visible()


async def test_finding_readings_and_the_past(page, tmp_path):
    def cells(selector):
        return expect(page.locator(f"{selector} td"))

    async def is_painted(x_m, y_m):
        """The grid is grey, and a zone faint."""
        *colour, alpha = await page.evaluate(COLOUR_AT, [x_m, y_m])
        return alpha > 100 and max(colour) - min(colour) > 40

    async def painted(x_m, y_m):
        async with asyncio.timeout(PATIENCE_S):
            while not await is_painted(x_m, y_m):
                pass

    async with served(stored_yard(tmp_path / "store"), 10.0, str(tmp_path / "store")) as address:
        await page.goto(address)
        await expect(page.locator("#shown-time")).to_contain_text("4 Mar, 13:00:10 CET")
        await page.keyboard.type("/ART")
        await expect(page.locator("#found li")).to_have_text(["cart", "cart2"])
        for key in ("ArrowDown", "Enter"):
            await page.keyboard.press(key)
        await expect(page.locator("#chosen")).to_contain_text("cart2 has no fix yet")

        for key in ["ArrowLeft"] * 30 + [*"/cart", "Enter"]:
            await page.keyboard.press(key)
        await expect(page.locator("#readings-note")).to_have_text("⚠ a3 keeps disagreeing with the fix.")
        await cells("[data-reader=a3]").to_contain_text(["a3 ⚠", "-0.2", "1.78", "-2.0", "-2.0", "2.0"])
        await cells("[data-reader=a8]").to_contain_text(["a8", "-1.9", "-1.96"])
        await expect(page.locator("#rates-legend")).to_be_visible()
        await page.locator("#map").click()  # it was out of sight, and is now in the middle
        await expect(page.locator("#chosen-name")).to_have_text("cart")
        await page.get_by_role("button", name="Fit").click()

        await page.locator("#when").fill(str(int(await page.locator("#when").get_attribute("min")) + 30))
        await expect(page.locator("#link")).to_contain_text("Past 4 Mar, 12:50:30")
        await cells("[data-target=cart]").to_contain_text(["cart", "ok", "30.3", "5.0"])
        await expect(page.locator("#events li").first).to_have_text("4 Mar, 12:50:22 cart left dock")
        await expect(page.locator("#readings-box")).to_be_hidden()
        assert not await is_painted(13.5, 5)
        await page.get_by_role("button", name="Trail").click()
        await painted(13.5, 5)
        assert not await is_painted(37, 5)

        await page.get_by_role("combobox", name="Find").fill("<B>")
        await page.get_by_role("option", name=HOSTILE).click()
        await expect(page.locator("#chosen-name")).to_have_text(HOSTILE)
        for name in ("Heat map", "Time in zones"):
            await page.get_by_role("button", name=name).click()
        await cells("#stays").to_have_text(["dock", HOSTILE, "29 s", "1"])
        await page.get_by_role("button", name="Choose no target").click()
        await cells("#stays .total").to_have_text(["dock", "2 targets", "49 s", "2"])
        await expect(page.locator("#heat-legend")).to_contain_text("Time in each 1 m square")
        await painted(12.5, 5.7)
        assert not await is_painted(12.5, 8.7)

        await page.get_by_label("Period").select_option("typed")
        await page.get_by_label("From", exact=True).fill("2026-03-04T12:52")
        await page.get_by_label("To", exact=True).fill("2026-03-04T12:55")
        await cells("#stays").to_have_text(["dock", HOSTILE, "3 min", "1"])
        await page.set_viewport_size({"width": 360, "height": 800})
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360
        assert await page.locator("b:not([id])").count() == 0
        await page.get_by_role("button", name="Live").click()
        await cells("[data-target=cart]").to_contain_text(["cart", "ok", "20.0", "15.0"])

        (tmp_path / "store").unlink()
        await page.get_by_label("Period").select_option("600")
        await expect(page.locator("#past-note")).to_contain_text("there is no such file")


@pytest.fixture
def replaying(tmp_path):
    resting = '[[tag]]\nid = "pallet"\nroute = [[30, 10]]\n'
    (tmp_path / "site.toml").write_text(site_text("walk") + resting)
    dopplernet("run", tmp_path / "site.toml", "--virtual", "--duration", 45, "--out", tmp_path)
    with subprocess.Popen(
        [COMMAND, "replay", tmp_path / "recording.mcap"], stderr=subprocess.PIPE, text=True
    ) as process:
        yield process.stderr.readline().split()[-1]
        process.terminate()
    assert process.returncode == 0


async def test_a_replay_pauses_and_seeks(page, replaying):
    await page.goto(replaying)
    await page.get_by_role("button", name="Pause").click()
    await expect(page.locator("#play")).to_have_text("Play")
    walker = page.locator("tr[data-target=walker] td")
    for time_s, x_m in ((40, r"4[34]\."), (10, r"1[89]\.")):
        await page.locator("#seek").fill(str(time_s))
        await expect(walker.nth(2)).to_have_text(re.compile(x_m))
        await expect(page.locator("#clock")).to_contain_text(f"00:{time_s} /")
        await expect(page.locator("tr[data-target=pallet]")).to_contain_text("30.0")
    await walker.first.click()
    # It walks east at 1.3 m/s, away from a1 and towards a3, and 1 m/s is 1.45 Hz.
    await expect(page.locator("[data-reader=a1] td").nth(2)).to_have_text(re.compile(r"^-1\.[6-9]"))
    await expect(page.locator("[data-reader=a3] td").nth(2)).to_have_text(re.compile(r"^(1\.[6-9]|2\.0)"))
    await expect(page.locator("#readings-note")).to_be_hidden()
    assert "utc" not in (await (await page.request.get(f"{replaying}api/fixes")).json())[0]


async def test_ranges_in_feet_are_named_on_the_page_and_in_health(page, live, tmp_path):
    readings = readings_of(LAP, [step / 5 for step in range(600)], "range_m", 0.05)
    write_log(tmp_path / "log.csv", (one._replace(value=one.value / 0.3048) for one in readings))
    (tmp_path / "nodes.csv").write_text("node,x,y\n" + "".join(f"{n},{x},{y}\n" for n, (x, y, _) in RING_M.items()))
    run = live("--from", tmp_path / "log.csv", "--speed", "2", "--web", "0", site=tmp_path / "nodes.csv")
    await page.goto(address := await run.address())
    await expect(page.locator("#warnings")).to_contain_text("the ranges seem to be in feet")
    await expect(page.locator("tr[data-target=cart]")).to_contain_text("searching")
    health = await (await page.request.get(f"{address}/api/health")).json()
    assert any("in feet" in words for words in health["warnings"])
