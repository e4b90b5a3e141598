"""report.html in headless Chromium."""

import dataclasses
import re
import shutil

import pytest

from tests.report.samples import AWKWARD, sample

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# A4 less the page's margins, in CSS pixels.
PRINTED_WIDTH = 672


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """The page, and whatever it asked for or complained of while it loaded."""
    from playwright.sync_api import sync_playwright

    result = sample([*AWKWARD, "x" * 150])
    wide = result.tables["cases"].assign(**{f"quantity_{n}": 1234567.8 for n in range(14)})
    result = dataclasses.replace(result, tables=result.tables | {"cases": wide})
    # Alone in its folder, to show that it needs no other file.
    alone = tmp_path_factory.mktemp("alone") / "report.html"
    shutil.copy(result.save(tmp_path_factory.mktemp("out")) / "report.html", alone)
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page, events = browser.new_page(offline=True), []
        page.on("request", lambda request: events.append(request.url))
        page.on("console", lambda message: events.append(message.text))
        page.goto(alone.as_uri())
        yield page, [event for event in events if event != alone.as_uri()]
        browser.close()


def sized(opened, width, media="screen"):
    page, _ = opened
    page.emulate_media(media=media)
    page.set_viewport_size({"width": width, "height": 800})
    return page


def test_it_needs_nothing_but_itself(opened):
    page, events = opened
    assert events == []
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6


def test_findings_come_first_and_settings_last(opened):
    page = sized(opened, 1200)
    parts = (".findings", ".warnings", "figure", "table", "dl")
    tops = [page.locator(part).first.bounding_box()["y"] for part in parts]
    assert tops == sorted(set(tops))


def test_users_text_stays_text(opened):
    page, _ = opened
    assert page.evaluate("document.scripts.length") == 0
    assert page.title() == "Cases in =1+1"
    for part in (".findings", "dl", "h2:has(.note) + div"):
        assert all(name in page.locator(part).text_content() for name in AWKWARD[:3])


@pytest.mark.parametrize(("width", "across"), [(320, 1), (700, 2), (1200, 3)])
def test_it_fits_the_screen_and_panels_flow(opened, width, across):
    page = sized(opened, width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    boxes = [image.bounding_box() for image in page.locator("img").all()]
    assert len({box["x"] for box in boxes}) == across
    assert min(box["width"] for box in boxes) >= 280


def test_it_prints_without_cutting_anything_off(opened):
    page = sized(opened, PRINTED_WIDTH, "print")
    assert page.evaluate("document.documentElement.scrollWidth") <= PRINTED_WIDTH
    hidden = "boxes => boxes.filter(box => box.scrollHeight > box.clientHeight + 1).length"
    assert page.eval_on_selector_all(".scroll", hidden) == 0
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) > 1
