"""Draw the manual's pictures of the demo's report: python docs/picture.py [RESULTS_DIR]

Without a folder, it runs the demo first. report.png needs Chromium or Chrome on the PATH.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from PIL import Image, ImageOps

from acquisition import load_results
from acquisition.report.blocks import Figure
from acquisition.report.formats import html
from acquisition.report.formats.svg import svg
from acquisition.report.sections import Contents

DOCS = Path(__file__).parent


def charts(contents, section):
    """Every chart of one section."""
    blocks = contents.document([section]).sections[0].blocks
    return [chart for block in blocks if isinstance(block, Figure) for chart in block.charts]


def photograph(page, folder):
    """A picture of an HTML page, cut below its last line and reduced to 64 colours."""
    browser = next(filter(None, map(shutil.which, ("chromium", "google-chrome", "chrome"))), None)
    if browser is None:
        sys.exit("report.png needs Chromium or Chrome on the PATH.")
    source, target = folder / "page.html", folder / "page.png"
    source.write_text(page, encoding="utf-8")
    options = ["--headless", "--hide-scrollbars", "--window-size=916,2000", "--no-first-run"]
    options += ["--disable-background-networking", f"--user-data-dir={folder / 'browser'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.append("--no-sandbox")  # without which it does not start as root
    command = [browser, *options, f"--screenshot={target}", source.as_uri()]
    subprocess.run(command, check=True, capture_output=True)
    picture = Image.open(target).convert("RGB")
    bottom = ImageOps.invert(picture).getbbox()[3] + 16
    return picture.crop((0, 0, picture.width, bottom)).quantize(64, Image.Quantize.MAXCOVERAGE)


with tempfile.TemporaryDirectory() as scratch:
    if len(sys.argv) < 2:
        subprocess.run([sys.executable, "-m", "acquisition", "demo", "--out", scratch], check=True)
    contents = Contents(load_results(sys.argv[1] if len(sys.argv) > 1 else scratch))
    locks = [plot for plot in charts(contents, "decays") if "spin lock" in plot.title]
    fullest = max(locks, key=lambda plot: len(set(plot.traces[0].x)))
    for name, shown in {
        "demo.svg": [replace(fullest, small=False), charts(contents, "checks")[0]],
        "report-mechanisms.svg": charts(contents, "mechanisms"),
        "report-relaxation.svg": charts(contents, "relaxation"),
    }.items():
        (DOCS / name).write_text(svg(shown, standalone=True) + "\n", encoding="utf-8")
    page = html.render(contents.document(["summary", "mechanisms"]))
    photograph(page, Path(scratch)).save(DOCS / "report.png", optimize=True)
