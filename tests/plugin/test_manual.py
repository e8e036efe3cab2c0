"""The manual's examples do what it says, and its links lead somewhere."""

import doctest
import re
from pathlib import Path

import numpy as np
import pytest

import acquisition
import nmrqpt
from acquisition.bruker.writer import write_experiment
from acquisition.protocol.load import parse_protocol

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.glob("*.md"))]


def protocols():
    text = (DOCS / "protocol.md").read_text("utf-8")
    return re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)


def write_recovery(folder):
    """A line at 3.156 ppm that recovers with T1 = 1.26 s, straight from Bloch's equations."""
    delays_s, times_s = np.geomspace(0.02, 8, 10).round(3), np.arange(1500) / 1000
    line = 1e5 * np.exp((2j * np.pi * 0.156 * 400 - 4) * times_s)
    noise = np.random.default_rng(0).normal(0, 1e3, (10, 3000)).view(complex)
    fids = np.outer(1 - 2 * np.exp(-delays_s / 1.26), line) + noise
    acqus = {"NUC1": "1H", "SFO1": 400.0012, "BF1": 400.0, "SW_h": 1000.0, "DIGMOD": 0}
    vdlist = "".join(f"{delay}\n" for delay in delays_s)
    acqus |= {"P": [0.0, 10.0], "D": [0.0, 20.0]}
    lines = ["1 ze", "2 d1", "p1*2", "vd", "p1", "go=2", "30m wr #0 if #0 ivd", "lo to 1 times td1"]
    files = {"vdlist": vdlist, "pulseprogram": "\n".join(lines)}
    write_experiment(folder, fids, acqus, extra_files=files)


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (protocol,) = [text for text in protocols() if "3.156 ppm" in text]
    Path("protocol.yaml").write_text(protocol, encoding="utf-8")
    write_recovery(tmp_path / "2")
    outcome = doctest.testfile(
        str(DOCS / "python.md"),
        module_relative=False,
        encoding="utf-8",
        optionflags=doctest.ELLIPSIS,
    )
    assert outcome.attempted and not outcome.failed


def test_every_public_name_is_on_the_python_page():
    text = (DOCS / "python.md").read_text("utf-8")
    names = [*nmrqpt.__all__, *acquisition.__all__]
    assert not [name for name in names if not re.search(rf"`{name}[`(]", text)]


def test_every_protocol_on_its_page_can_be_read():
    described = [parse_protocol(text, Path("protocol.yaml")).protocol for text in protocols()]
    assert [len(protocol.experiments) for protocol in described] == [0, 1, 3]


def anchors(page):
    """The headings' names, as GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    broken = []
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{name}#{anchor}")
    assert not broken
