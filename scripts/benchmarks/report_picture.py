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
WIDTH_PX = 1640
# The report's main figures, rearranged to fit on one screen.
LANDSCAPE = """
body { max-width: none; padding: 20px; }
main { grid-template-columns: 1040px 1fr; }
.columns { grid-area: 1 / 2 / 4; grid-template-columns: 1fr; }
.columns > :nth-child(n + 3), .columns ~ *, footer { display: none; }
"""


def main():
    chromium = shutil.which("chromium") or sys.exit("Chromium is not on PATH.")
    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        subprocess.run([sys.executable, "-m", "rppg_torch", "demo", "--out", folder], check=True)
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": WIDTH_PX, "height": 600}, device_scale_factor=0.78)
        page.goto(Path(folder, "report.html").as_uri())
        page.add_style_tag(content=LANDSCAPE)
        page.screenshot(path=PICTURE, full_page=True)
    print(f"Wrote {PICTURE} ({PICTURE.stat().st_size // 1000} kB)")


if __name__ == "__main__":
    main()
