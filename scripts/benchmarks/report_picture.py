"""Remake docs/report.png from the demo's report. Needs the `dev` extra, and Chromium on PATH.

python scripts/benchmarks/report_picture.py
"""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import sync_playwright

PICTURE = Path(__file__).parents[2] / "docs" / "report.png"
WIDTH_PX, REDRAW_MS = 1640, 3000
# The report's main parts, rearranged to fit on one screen.
LANDSCAPE = """
body { max-width: none; padding: 20px; }
.face { grid-template-columns: 1040px 1fr; }
.timeline { grid-area: 1 / 1 / 3; }
.measures, .maps { grid-template-columns: 1fr 1fr; }
.maps { grid-template-columns: repeat(4, 1fr); }
.face > :not(.timeline, .measures, :has(.maps)), .face ~ * { display: none; }
.timeline > p:last-of-type, footer { display: none; }
:has(> .maps) > p, .maps figcaption { font-size: 0; }
.maps b { font-size: 12px; }
"""


def main():
    chromium = shutil.which("chromium") or sys.exit("Chromium is not on PATH.")
    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        subprocess.run([sys.executable, "-m", "rppg_torch", "demo", "--out", folder], check=True)
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": WIDTH_PX, "height": 600}, device_scale_factor=0.78)
        page.goto(Path(folder, "report.html").as_uri())
        page.add_style_tag(content=LANDSCAPE)
        page.locator("[data-row=waveform] .plot").hover()
        page.wait_for_timeout(REDRAW_MS)
        page.screenshot(path=PICTURE, full_page=True)
    print(f"Wrote {PICTURE} ({PICTURE.stat().st_size // 1000} kB)")


if __name__ == "__main__":
    main()
