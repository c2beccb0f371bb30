"""The report in Chromium, if that and Playwright are installed."""

import os
import shutil

import pytest

import sklmm

from .test_verdict import study

OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"


@pytest.mark.slow
def test_nothing_overflows_and_the_console_stays_silent(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := os.environ.get("SKLMM_CHROMIUM", shutil.which("chromium"))):
        pytest.skip("chromium is neither on the PATH nor in SKLMM_CHROMIUM")
    X, y = study("curvature")
    y = y + 20 * (X["g"] == 7) + 15 * (X.index == 5)
    X = X.rename(columns={"a": "a_" * 40}).assign(
        g="a site with a long name, number " + X["g"].astype(str)
    )
    report = sklmm.diagnose(sklmm.MixedLassoRegressor("g").fit(X, y), X, y, time="t")
    report.to_html(path := tmp_path / "report.html")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        page, messages = browser.new_page(viewport={"width": 1200, "height": 800}), []
        page.on("console", lambda message: messages.append(message.text))
        page.on("pageerror", messages.append)
        page.goto(path.as_uri())
        assert 200 < page.locator(".verdict").bounding_box()["height"] < 2 * 800
        assert not page.locator(".figures").is_visible()
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.evaluate("[...document.images].every(each => each.naturalWidth > 0)")
        for width in (1200, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(OVERFLOW) == 0
        browser.close()
    assert messages == []
