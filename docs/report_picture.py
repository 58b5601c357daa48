"""Make report.png, the README's picture of `dssopf run ieee123_pv --report`.

Run `python docs/report_picture.py`. It needs the extra `dev`, and Chromium on PATH.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import dssopf

WIDTH_PX = 1080


def main() -> None:
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        sys.exit("Chromium is not on PATH")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        dssopf.validate(dssopf.solve("ieee123_pv"), out=folder, report=True)
        browser = driver.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page = browser.new_page(
            viewport={"width": WIDTH_PX, "height": 900}, device_scale_factor=1.5
        )
        page.goto(Path(folder, "report.html").as_uri())
        page.wait_for_selector("body[data-plots=drawn]")
        bottom_px = page.locator("figure").first.evaluate("e => e.getBoundingClientRect().bottom")
        page.screenshot(
            path=Path(__file__).with_name("report.png"),
            clip={"x": 0, "y": 0, "width": WIDTH_PX, "height": bottom_px + 24},
        )


if __name__ == "__main__":
    main()
