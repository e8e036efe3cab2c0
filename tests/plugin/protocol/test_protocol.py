"""Protocols as people type and save them."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import yaml

from acquisition.common import limits
from acquisition.protocol.load import load_protocol, parse_protocol
from acquisition.protocol.physics import readout_sequences
from acquisition.protocol.shipped import shipped_protocols
from tests.plugin.samples import PROTOCOL, refusal, swap

PATH = Path("p.yaml")


def read(text):
    return parse_protocol(text, PATH).protocol


def test_the_sample_means_what_it_says():
    protocol = read(PROTOCOL)
    plan = protocol.tomography
    assert (plan.delays, plan.expnos, plan.refocus) == ([0, 0.4, 0.8], [20, 21, 22], False)
    assert [(step.delay, step.pulse, step.phase) for step in plan.readouts[4].steps] == [
        (0.0015, None, 0),
        (None, 90, 90),
    ]
    assert (protocol.spins["H2"].shift, protocol.checks[0].tolerance) == (7.06, 0.1)


@pytest.mark.parametrize(
    "encoding, newline",
    [
        ("utf-8-sig", "\r\n"),
        ("utf-8", "\r"),
        ("utf-16", "\r\n"),
        ("utf-16-le", "\n"),
        ("utf-16-be", "\n"),
        ("utf-32", "\n"),
        ("cp1252", "\r\n"),
    ],
)
def test_every_way_of_saving_gives_the_same_protocol(tmp_path, encoding, newline):
    path = tmp_path / "Mes données 1.YAML"
    for text in (PROTOCOL, *(p.read_text(encoding="utf-8") for p in shipped_protocols().values())):
        path.write_bytes(text.replace("\n", newline).encode(encoding, "replace"))
        file = load_protocol(path)
        assert file.protocol == read(text) and not file.encoding_notices(garbled_only=True)


def test_a_file_that_two_editors_saved(tmp_path):
    raw = PROTOCOL.encode().replace("µ".encode(), b"\xb5").replace("°".encode(), b"\xb0")
    (tmp_path / "p").write_bytes(raw)
    assert load_protocol(tmp_path / "p").protocol == read(PROTOCOL)


@pytest.mark.parametrize("title, encoding", [("Тиофен", "cp1251"), ("噻吩样品", "gbk")])
def test_a_foreign_code_page_is_not_guessed_silently(tmp_path, title, encoding):
    text = swap(PROTOCOL, "Thiophène at 25 °C", title).replace("µ", "u").replace("é", "e")
    (tmp_path / "p").write_bytes(text.encode(encoding))
    (notice,) = load_protocol(tmp_path / "p").encoding_notices(garbled_only=True)
    assert notice.code == "encoding-assumed" and "title: " in notice.message


SAME = {
    "0.4 s": ["400ms", "400 ms", "0.4", "4e-1", ".4s", "400m", "4E2 MS", "'0.4'", "0.4\u00a0s"],
    "µs": ["us", "μs", "u", "usec"],
    "1H": ["1h", "H1", "H-1", "¹H"],
    "[20, 21, 22]": ["20-22", "[20-22]", "20 – 22", "20..22", "[20,21,22]", "020, 21-22"],
    "[10]": ["010", "[010]", "10"],
    "false": ["no", "Off", "FALSE", "null"],
    "10 %": ["10%", "0.1", "1e-1"],
    "phase: y": ["phase: +Y", "phase: 90", "phase: 90°", "phase:\t90 deg"],
    "été 1/short.html": ["été 1\\short.html", "'été 1\\short.html'", '"été 1\\\\short.html"'],
    "kind: cpmg": ["kind: CPMG", "<<: {kind: cpmg}", "<<: [{kind: cpmg}, {kind: x}]"],
    "protocol: 1\n": ["---\nprotocol: 1\n", "protocol: 1\t# note\n\t\n", "protocol: 1\nfit:\n"],
    ".html}\n": [".html}", ".html}\n---\n", ".html}\n...\n", ".html}\n\x1a"],
}


@pytest.mark.parametrize("clean", SAME)
def test_other_spellings_mean_the_same(clean):
    expected = read(PROTOCOL)
    for typed in SAME[clean]:
        assert read(swap(PROTOCOL, clean, typed)) == expected, typed


def test_json_is_a_protocol_too():
    content = yaml.safe_load(PROTOCOL) | {"title": "🧲"}
    assert read(json.dumps(content)) == read(PROTOCOL).model_copy(update={"title": "🧲"})


def test_yaml_gives_no_value_a_type_of_its_own():
    text = swap(PROTOCOL, "[0 s, 0.4 s, 800000 µs]", "[1e-3, 010]").replace("H2", "no")
    protocol = read(swap(swap(text, "II, IX, IY", "on, 1.10, null"), "r5", "null"))
    assert protocol.tomography.delays == [0.001, 10] and list(protocol.spins) == ["H1", "no"]
    assert protocol.tomography.inputs[:3] == ["on", "1.10", "null"]
    assert protocol.tomography.readouts[4].name == "null"


FAULTS = [
    ("0.4 s", "0,4 s", 9, "decimal comma; write '0.4 s'"),
    ("0.4 s", "'0,4 s'", 9, "decimal comma"),
    ("7.06 ppm", "7,06 ppm", 5, "write '7.06 ppm'"),
    ("0.4 s", "1,200.5 ms", 9, "write '1200.5 ms'"),
    ("0 s, 0.4 s, 800000 µs", "0, 400, 800 ms", 9, "400 would be seconds"),
    ("0 s, 0.4 s, 800000 µs", "0.4, 400 ms", 9, "two different delays"),
    ("0.4 s", "0.4 Hz", 9, "write it like 0.4 s"),
    ("0.4 s", "-0.4 s", 9, "outside the range"),
    ("0.4 s", "1:30", 9, "cannot read"),
    ("0.4 s", ".nan", 9, "cannot read"),
    ("6 Hz", "6 mHz", 7, "cannot read"),
    ("  refocus: false", "  refocus: false\n  refocus: true", 20, "first on line 19"),
    ("refocus: false", "refocus:", 19, "'refocus' has no value"),
    ("  refocus: false", "refocus: true", 19, "belongs under tomography"),
    ("  refocus", "\trefocus", 19, "spaces instead of tabs"),
    ("phase: y", "phase:y", 16, "write 'phase: y'"),
    ("shift: 7.6", "shift:7.6", 4, "write 'shift: 7.6 ppm'"),
    ("phase: y", "phase: 1", 16, "quarter turns"),
    ("phase: y", "phase: y, length: 10", 16, "too long for a pulse"),
    ("1.5 ms}", "1.5 ms, pulse: 90}", 16, "exactly one of"),
    ("delays:", "dealys:", 9, "did you mean 'delays'?"),
    ("j: 6", "J: 6", 7, "did you mean 'j'?"),
    ("kind: cpmg", "type: cpmg", 21, "did you mean 'kind'?"),
    ("kind: cpmg", "kind: cmpg", 21, "did you mean 'cpmg'?"),
    ("kind: cpmg", "kind: selective-inversion", 21, "like inverted: H1"),
    ("expno: 3", "expno: 21", 21, "belongs to the tomography"),
    ("expno: 3", "expno: 3, echo_delay: 1 ms", 21, "not the name of a delay"),
    ("10 %", "10", 21, "write it like 10 %"),
    ("H1: {nucleus: 1H", "H1: {nucleus: 2H", 4, "not a spin-½ nucleus"),
    ("[H1, H2]", "[H1, H3]", 7, "there is no spin 'H3'"),
    ("- XX", "- XZ", 15, "letters I, X or Y"),
    ("[20, 21, 22]", "[20-22, 21]", 17, "21 is listed twice"),
    ("[20, 21, 22]", "22-20", 17, "runs backwards"),
    ("[20, 21, 22]", "20-999999999", 17, "above the limit"),
    ("[10]", "20", 18, "also among the expnos"),
    ("été 1/short.html", '"new\\table.html"', 23, "single quotes"),
    ("été 1/short.html", '"C:\\Data\\a.html"', 23, "single quotes"),
    ("été 1/short.html", '"\\U99999999"', 23, "single quotes"),
    ("été 1/short.html", "C:\\a.html", 23, "inside the output folder"),
    ("short.html", "short.pdf", 23, "write format: pdf"),
    ("Thiophène", "Sample: 1", 2, "text that holds a colon"),
    ("Thiophène", "a\0", 2, "control character"),
    ("[10]", "[10", 18, "brackets"),
    ("protocol: 1", "protocol: 2", 1, "upgrade nmrqpt"),
    ("protocol: 1", "```yaml\nprotocol: 1", 1, "Remove the ```"),
    (".html}\n", ".html}\n---\na: b", 25, "second document"),
    (PROTOCOL, "", 1, "is not a protocol"),
]


@pytest.mark.parametrize("clean, typed, line, words", FAULTS, ids=[fault[1] for fault in FAULTS])
def test_one_slip_gets_one_message_at_its_line(clean, typed, line, words):
    (message,) = refusal(read, swap(PROTOCOL, clean, typed)).split("\n")
    assert message.startswith(f"p.yaml:{line}: ") and words in message


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{k + 1}: &a{k + 1} [{', '.join([f'*a{k}'] * 9)}]\n" for k in range(12)
)
NAMES = f"[{', '.join(map(str, range(500)))}]"
SPINS = "".join(f"  N{k}: {{nucleus: 1H, shift: 1}}\n" for k in range(limits.SPINS))
SKIPS = f"  skip: [&s {{expno: 20, rows: 1-99999}}{', *s' * 2000}]\n"


@pytest.mark.parametrize(
    "text",
    [
        "a: " + "[" * 100_000,
        "a: &a [*a]",
        BOMB,
        f"a: &a {'x' * 20_000}\nb: [{'*a, ' * 2000}]",
        swap(PROTOCOL, "couplings:", SPINS + "couplings:"),
        swap(PROTOCOL, "checks:", SKIPS + "checks:"),
        swap(PROTOCOL, "[0 s, 0.4 s, 800000 µs]", NAMES).replace("[II,", NAMES[:-1] + ", II,"),
        PROTOCOL + "#" * limits.PROTOCOL_BYTES,
    ],
    ids=["nesting", "recursion", "aliases", "long aliases", "spins", "skips", "grid", "bytes"],
)
def test_limits(tmp_path, text):
    (tmp_path / "p").write_text(text, encoding="utf-8")
    assert "the limit" in refusal(load_protocol, tmp_path / "p")


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def with_unitary(folder, name, raw):
    (folder / "my gates").mkdir(exist_ok=True)
    (folder / "my gates" / name).write_bytes(raw)
    text = swap(PROTOCOL, "- II", f"- {{name: u, unitary: my gates\\{name}}}")
    return readout_sequences(parse_protocol(text, folder / "p.yaml"))[0][0].matrix


def test_a_unitary_is_read_from_either_kind_of_file(tmp_path):
    matrix = np.diag([1, 1j, -1, 1])[[1, 0, 2, 3]]
    typed = "0, 1i, 0, 0\r\n1 0 0 0 # second\r\n0 0 -1 0\r\n0 0 0 (1+0j)\r\n"
    assert with_unitary(tmp_path, "é.npy", npy(matrix)) == pytest.approx(matrix)
    assert with_unitary(tmp_path, "u.txt", typed.encode("utf-16")) == pytest.approx(matrix)


@pytest.mark.parametrize(
    "name, raw, words",
    [
        ("u.npy", npy(np.eye(2)), "shape (2, 2)"),
        ("u.npy", npy(np.eye(4))[:150], "not a matrix"),
        ("u.npy", npy(np.eye(4)).replace(b"(4, 4)", b"(4, 4 "), "not a matrix"),
        ("u.npy", npy(np.full((4, 4), np.nan)), "not unitary"),
        ("u.txt", b"0,5 0,5 0,5 0,5\n" * 4, "shape (4, 8)"),
    ],
    ids=["small", "cut", "header", "nan", "commas"],
)
def test_a_bad_unitary_is_refused_at_its_line(tmp_path, name, raw, words):
    message = refusal(with_unitary, tmp_path, name, raw)
    assert message.startswith(f"{tmp_path / 'p.yaml'}:12: ") and words in message
