"""The dashboard in real Chromium, against a real gateway."""

import asyncio
import re
import shutil

import pytest
from playwright.async_api import async_playwright, expect

CHROMIUM = shutil.which("chromium")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-gpu"]
HOSTILE = ["<script>", "__proto__", "<img/src=x>"]

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")
expect.set_options(timeout=20_000)


class Tab:
    def __init__(self, page):
        self.page, self.errors, self.requested = page, [], []
        page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        page.on("pageerror", lambda error: self.errors.append(error.message))
        page.on("request", lambda request: self.requested.append(request.url))

    async def open(self, gate):
        await self.page.goto(gate.admin_url)
        await self.shows("#connection", "Live")

    async def shows(self, selector, text):
        await expect(self.page.locator(selector)).to_have_text(text)

    async def row_shows(self, name, values):
        headings = await self.page.locator("th").all_text_contents()
        row = self.page.locator("#tenants tr", has=self.page.get_by_text(name, exact=True))
        for heading, value in values.items():
            await expect(row.locator("td").nth(headings.index(heading))).to_have_text(value)

    async def background(self):
        return await self.page.evaluate("getComputedStyle(document.body).backgroundColor")


@pytest.fixture
async def tab():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        yield Tab(await browser.new_page())
        await browser.close()


async def test_live_numbers_appear_and_hostile_names_stay_text(mock, start_gate, tab):
    gate = await start_gate(mock, backend={"max_concurrency": 1, "kv_tokens": 1000})
    await tab.open(gate)
    await tab.shows("#notice", re.compile("Nothing has been served"))

    release = mock.holds()
    asked = [gate.start(name, max_tokens=7) for name in HOSTILE]
    await tab.shows("#queued", "2")
    await tab.shows("#servers", re.compile("Healthy.*of 1,000.*Slots · configured1 of 1"))
    release.set()
    await asyncio.gather(*asked)

    for name in HOSTILE:
        await tab.row_shows(name, {"Output tokens": "7", "Service": "17", "Share": "33%"})
    await tab.shows("#pools", re.compile(r"\d+ of \d+"))
    await expect(tab.page.locator("#notice")).to_be_hidden()
    await expect(tab.page.locator("#share-chart path.blue:not(.dashed)")).to_have_attribute(
        "d", re.compile("L")
    )
    assert sorted(await tab.page.locator("#legend li").all_text_contents()) == sorted(HOSTILE)
    assert await tab.page.locator("body script, body img").count() == 0
    assert tab.errors == []
    assert [url for url in tab.requested if not url.startswith(gate.admin_url + "/")] == []


async def test_a_share_is_shown_against_the_weights_of_active_tenants_only(mock, start_gate, tab):
    gate = await start_gate(mock, tenants={"big": {"weight": 3}, "idle": {"weight": 50}})
    await gate.ask("idle")
    mock.holds()
    held = [gate.start(name) for name in ("big", "small")]
    await gate.reaches("big", running=1)
    await gate.reaches("small", running=1)
    await tab.open(gate)

    mock.reply = mock.generate
    await gate.ask("small")
    await tab.row_shows("small", {"Share": "100%", "Due": "25%"})
    await tab.row_shows("big", {"Share": "0%", "Due": "75%"})
    await tab.row_shows("idle", {"Share": "–", "Due": "–"})
    for each in held:
        each.cancel()


async def test_500_tenants_fit_a_phone_in_either_theme_and_can_be_filtered(mock, start_gate, tab):
    gate = await start_gate(mock)
    await tab.page.set_viewport_size({"width": 360, "height": 740})
    await tab.open(gate)
    await gate.ask("w" * 60, max_tokens=200)
    for number in range(499):
        await gate.ask(f"team-{number:03}")

    await tab.shows("#shown", re.compile("100 of 500"))
    await expect(tab.page.locator("#legend li")).to_have_count(7)
    await tab.shows("#legend li:last-child", re.compile("others"))
    assert await tab.page.evaluate("document.documentElement.scrollWidth") <= 360

    await tab.page.fill("#filter", "TEAM-498")
    await tab.shows("#tenants .name", ["team-498"])

    light = await tab.background()
    await tab.page.emulate_media(color_scheme="dark")
    assert await tab.background() != light
    assert tab.errors == []


async def test_a_lost_gateway_is_announced_and_its_restart_is_not_negative_service(mock, start_gate, tab):
    first, second = await start_gate(mock), await start_gate(mock)
    await first.ask(max_tokens=50)
    await second.ask(max_tokens=5)
    await tab.open(first)

    await tab.page.route("**/status", lambda route: route.abort())
    await tab.shows("#notice", re.compile("cannot be reached"))
    await tab.page.unroute("**/status")
    await tab.shows("#connection", "Live")

    restarted = await second.status()
    await tab.page.route("**/status", lambda route: route.fulfill(json=restarted))
    await tab.row_shows("a", {"Output tokens": "5"})
    assert await tab.page.text_content("#output-rate") == "0"


async def test_the_admin_key_as_a_password_opens_the_dashboard(mock, start_gate, tab):
    key = "a-long-enough-admin-key"
    gate = await start_gate(mock, admin={"api_key": key})
    await gate.ask()
    await tab.page.goto(gate.admin_url.replace("//", f"//admin:{key}@"))
    await tab.row_shows("a", {"Output tokens": "4"})
