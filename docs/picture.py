"""Draw the README's picture from a run of the demo: python docs/picture.py"""

import subprocess
import sys
import tempfile
from pathlib import Path

from acquisition import load_results
from acquisition.report.blocks import Figure
from acquisition.report.charts import draw
from acquisition.report.formats.svg import svg
from acquisition.report.sections import Contents

with tempfile.TemporaryDirectory() as folder:
    subprocess.run([sys.executable, "-m", "acquisition", "demo", "--out", folder], check=True)
    sections = Contents(load_results(folder)).document(["decays", "checks"]).sections
decays, checks = (
    next(block for block in section.blocks if isinstance(block, Figure)).charts
    for section in sections
)
picture = svg([draw(decays[-1]), draw(checks[0])], standalone=True)
Path(__file__).with_name("demo.svg").write_text(picture + "\n", encoding="utf-8")
