"""Our own parsers read back whatever was written, and meet all else with a message.

For a longer fuzz, set NMRQPT_FUZZ to the number of examples.
"""

import math
import os
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acquisition import InputError
from acquisition.bruker.description import describe
from acquisition.bruker.lists import parse_list
from acquisition.bruker.parameters import parse_parameters
from acquisition.bruker.writer import Storage, parameter_text
from acquisition.common.files import decode
from acquisition.protocol import quantities
from acquisition.protocol.load import parse_protocol
from tests.plugin.samples import PROTOCOL, noise, write

PATH = Path("file")
examples = settings(max_examples=int(os.environ.get("NMRQPT_FUZZ", "50")))
PIECES = st.sampled_from(
    [
        *"\n\t\0 ,.:;-+#$=<>()[]{}'\"\\&*!|?%eEmMusK019µ²٣\u2028",
        *("##", "..", "1e999", "9" * 30, "nan", "<<: ", "- ", "null", "&a ", "*a", "---\n"),
    ]
)
JUNK = st.lists(PIECES, max_size=4).map("".join)
FINITE = st.floats(-1e300, 1e300).map(lambda number: float(f"{number:.15g}"))


@st.composite
def damaged(draw, text):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + draw(JUNK) + text[start + draw(st.integers(0, 8)) :]
    return text


@examples
@given(
    st.dictionaries(
        st.text("ABC_h12", min_size=1, max_size=6),
        FINITE | st.lists(FINITE, min_size=1, max_size=5) | st.text("ab $#=<µ(", max_size=9),
        max_size=5,
    )
)
def test_parameters_are_read_back(values):
    parameters = parse_parameters(parameter_text(values), PATH)
    for name, value in values.items():
        if isinstance(value, str):
            assert parameters.text(name) == value.strip()
        elif isinstance(value, list):
            assert [parameters.number(name, index=k) for k in range(len(value))] == value
        else:
            assert parameters.number(name) == value


@examples
@given(
    st.decimals(0, 9999, places=4),
    st.sampled_from([("", 0), ("s", 0), ("m", -3), ("ms", -3), ("u", -6), ("µs", -6), ("ns", -9)]),
    st.sampled_from(["{:f}{}", "{:f} {}", "{:e}{}", " +{:E}  {} "]),
)
def test_a_delay_means_the_same_in_a_list_and_in_a_protocol(number, unit, form):
    typed, seconds = form.format(number, unit[0]), float(number * Decimal(10) ** unit[1])
    assert quantities.seconds(typed) == seconds
    assert parse_list(typed, "vd", PATH) == [pytest.approx(seconds, rel=1e-15, abs=0)]


@examples
@given(st.integers(0, 999), st.integers(0, 999), st.sampled_from(["", " s", "ms"]))
def test_a_decimal_comma_is_never_read(whole, part, unit):
    typed = f"{whole},{part}{unit}"
    with pytest.raises(InputError, match="comma"):
        parse_list(typed, "vd", PATH)
    with pytest.raises(InputError, match="decimal comma"):
        parse_protocol(PROTOCOL.replace("0.4 s", typed), PATH)


@examples
@given(damaged("1.5e2 ms") | damaged("20-24") | JUNK)
def test_quantities_are_finite_or_refused(text):
    q = quantities
    for parse in (q.seconds, q.hertz, q.ppm, q.degrees, q.phase_degrees, q.fraction, q.switch):
        with suppress(ValueError):
            assert math.isfinite(parse(text))
    with suppress(ValueError):
        numbers = q.number_list(text)
        assert len(set(numbers)) == len(numbers) > 0


@examples
@given(damaged("10s\n0.5\n\n1e-3m # note\n4\n"), st.sampled_from(["vd", "vc"]))
def test_lists_give_at_most_one_sound_value_a_line(text, kind):
    with suppress(InputError):
        values = parse_list(text, kind, PATH)
        assert len(values) <= text.count("\n") + 1 and all(0 <= v <= 1e9 for v in values)


@examples
@given(st.sampled_from([b"", b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff"]), st.binary(max_size=12))
def test_any_bytes_become_text_that_can_be_written_or_are_refused(mark, raw):
    with suppress(InputError):
        assert b"\r" not in decode(mark + raw, PATH)[0].encode()


@examples
@given(damaged(PROTOCOL))
def test_a_damaged_protocol_is_read_or_refused_line_by_line(text):
    try:
        parse_protocol(text, PATH).protocol.model_dump_json()
    except InputError as error:
        assert all(line.startswith("file:") for line in str(error).split("\n"))


@pytest.fixture(scope="module")
def expno(tmp_path_factory):
    files = {"vdlist": "1\n2\n3\n", "pdata/1/procs": parameter_text({"SF": 400.001})}
    return write(
        tmp_path_factory.mktemp("expno"), noise(3, 100), Storage(), files, DATE=1e9, TE=300
    )


@examples
@given(st.sampled_from(["acqus", "acqus", "acqu2s", "audita.txt", "pdata/1/procs"]), st.data())
def test_a_damaged_data_set_is_described_or_refused(expno, name, data):
    text = (expno / name).read_text(encoding="utf-8")
    (expno / name).write_text(data.draw(damaged(text)), encoding="utf-8")
    try:
        assert 1 <= describe(expno)["rows"] <= 3
    except InputError as error:
        assert str(error).startswith(str(expno))
    finally:
        (expno / name).write_text(text, encoding="utf-8")
