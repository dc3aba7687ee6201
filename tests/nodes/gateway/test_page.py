"""The page in Chromium, against real runs."""

import os
import re
import shutil
import signal
import subprocess

import pytest
from playwright.async_api import async_playwright, expect

from dopplernet.formats.log_table import write_log
from tests.estimator.scenes import LAP, RING_M, readings_of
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
"""
)
expect.set_options(timeout=1000 * PATIENCE_S)


@pytest.fixture
async def page():
    program, problems = need(shutil.which("chromium"), "Chromium is not installed"), []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program)
        page = await browser.new_page(viewport={"width": 1280, "height": 800})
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

    await page.set_viewport_size({"width": 380, "height": 800})
    assert await page.evaluate("document.documentElement.scrollWidth") <= 380


async def test_the_page_and_the_api_show_the_pallets_heights(page, live):
    address = await live("--web", "0", site="pallets").address()
    await page.goto(address)
    await expect(page.locator("#targets th").nth(4)).to_have_text("z m")
    await expect(page.locator("tr[data-target=pallet1] td").nth(4)).to_have_text(re.compile(r"^[2-5]\."))
    fixes, history = [await (await page.request.get(f"{address}/api/{path}")).json() for path in HEIGHT_PATHS]
    assert fixes[0].keys() >= {"z", "vz", "sigma_z"}
    assert history[-1]["z"] > history[0]["z"] + 1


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
