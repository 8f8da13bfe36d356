"""The status page in Chromium."""

import pytest
from playwright.async_api import async_playwright, expect

from tests.support.programs import program
from tests.support.rig import GRID_METER, TOKEN, chargers, until

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
async def page(rig):
    rig.building_a, problems = [5, 9, 7], []
    sections = {"site": {"fuse_a": 40, "reserve_a": 20, "timezone": "Europe/Oslo"}, "http": {"token": TOKEN}}
    await rig.start(chargers=[*chargers(1), *chargers(1, id=MARKUP)], meters=[GRID_METER], **sections)
    point = await rig.plug_in("CP1")
    await point.call("BootNotification", {"chargePointVendor": MARKUP, "chargePointModel": "x" * 90})
    await rig.run(20)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"))
        page = await browser.new_page(viewport={"width": 360, "height": 700}, timezone_id="Asia/Tokyo")
        page.address = f"http://127.0.0.1:{rig.http_port}/"
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: request.url.startswith(page.address) or problems.append(request.url))
        expect.set_options(timeout=20_000)
        yield page
        await browser.close()
    assert problems == []


async def test_it_fits_a_phone_keeps_names_as_text_and_follows_the_site(rig, page):
    await page.goto(page.address)
    car = page.locator("[data-name=CP1]")
    await expect(car).to_contain_text("at most 16 A")
    await expect(car).to_contain_text(MARKUP)
    await expect(page.locator("#alarms")).to_contain_text(f"{MARKUP}: has not connected")
    await expect(page.locator("#time")).to_contain_text("11:00")
    await expect(page.locator("svg path.cars")).to_be_visible()
    assert await page.locator("img").count() == 0 and await page.evaluate("document.documentElement.scrollWidth") <= 360
    rig.building_a = [5, 30, 7]
    await rig.run(6)
    await expect(car).to_contain_text("at most 10 A")
    await expect(car).to_contain_text("L2 of the main fuse (40 A), building at 30 A")
    await expect(page.locator("#fuses")).to_contain_text("L240.0 A")
    await rig.stop()
    await expect(page.locator("#connection")).to_contain_text("No answer from the gateway")


async def test_a_driver_states_departure_and_energy_with_the_token(rig, page):
    await page.goto(page.address)
    await page.get_by_label("Change CP1").click()
    await page.get_by_label("Leaves at").fill("17:30")
    await page.get_by_label("Needs in all").fill("12.5")
    for token, refusal in (("", "Changes need the token"), ("wrong", "the token is wrong"), (TOKEN, None)):
        await page.locator("dialog [name=token]").fill(token)
        await page.get_by_role("button", name="Save").click()
        await (
            expect(page.locator("#refusal")).to_contain_text(refusal)
            if refusal
            else expect(page.locator("dialog")).to_be_hidden()
        )
    await expect(page.locator("[data-name=CP1]")).to_contain_text("of 12.5 kWh, leaves Tue 17:30")
    await until(lambda: rig.daemon.controller.planning.problem.sessions[0].departure.hour == 16)
    await page.get_by_label("Change CP1").click()
    await page.get_by_role("button", name="Pause").click()
    await expect(page.locator("[data-name=CP1]")).to_contain_text("paused on request, until Tue 12:00")


async def test_it_asks_for_the_token_where_reading_needs_one(page):
    await page.set_extra_http_headers({"X-Forwarded-For": "192.0.2.1"})
    await page.goto(page.address)
    await page.locator("#login [name=token]").fill(TOKEN)
    await expect(page.locator("main")).to_be_hidden()
    await page.get_by_role("button", name="Open").click()
    await expect(page.locator("[data-name=CP1]")).to_be_visible()
