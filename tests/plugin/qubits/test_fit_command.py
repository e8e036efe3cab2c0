"""`nmrqpt fit`, from the file to the exit status."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from acquisition.cli import fit as command
from nmrqpt.model.structures import QUBIT_STRUCTURES, STRUCTURES
from nmrqpt.superoperators import choi, kraus_operators, to_real
from tests import paper_system
from tests.core.systems import SYSTEMS, TIMES

# T1 = 1/0.36 and T2 = 2 T1, at 6 radians per unit of time.
MAPS = paper_system.propagators(*SYSTEMS["amplitude damping"], 0.005)
GOOD = {"times": TIMES, "pauli_transfer_matrices": to_real(MAPS), "sigma": 0.005}
ORDER = [0, 3, 1, 2]


def saved(folder, entries, name="data.json"):
    def plain(array):
        if np.iscomplexobj(array):
            return {"real": array.real.tolist(), "imag": array.imag.tolist()}
        return array.tolist()

    path = folder / name
    entries = {key: value for key, value in entries.items() if value is not None}
    if path.suffix == ".npz":
        np.savez(path, **entries)
    else:
        path.write_text(json.dumps(entries, default=plain), encoding="utf-8")
    return path


def results(run):
    return json.loads(run.stdout, parse_constant=pytest.fail)


@pytest.mark.parametrize("name", ["data.json", "data.npz"])
@pytest.mark.parametrize(
    "entries",
    [
        GOOD,
        {"times_ms": TIMES, "propagators": MAPS, "hamiltonian": np.diag([3, -3])},
        {"times": TIMES, "choi_matrices": choi(MAPS), "sigma": 0.005},
        GOOD | {"pauli_transfer_matrices": np.where(np.eye(4, k=1), np.nan, to_real(MAPS))},
        GOOD
        | {
            "basis": ["I", "Z", "X", "Y"],
            "pauli_transfer_matrices": to_real(MAPS)[:, ORDER][:, :, ORDER],
            "sigma": np.full((5, 4, 4), 0.005),
        },
    ],
)
def test_every_format_gives_the_same_answer(cli, tmp_path, entries, name):
    run = cli("fit", saved(tmp_path, entries, name), "--json")
    found = results(run)
    assert (run.exit_code, found["structure"], found["accepted"]) == (0, "thermal", True)
    assert found["time_unit"] == ("ms" if "times_ms" in entries else None)
    for estimate, truth in (
        (found["lifetimes"]["T1"], 1 / 0.36),
        (found["lifetimes"]["T2"], 2 / 0.36),
        (found["frequencies"][0], 6),
        (found["lindblads"][0]["rate"], 0.36),
    ):
        assert estimate["value"] == approx(truth, abs=3 * estimate["sigma"])
        assert estimate["sigma"] < 0.03 * truth


def test_kraus_operators_of_any_number_and_null_for_a_gap(cli, tmp_path):
    exact = paper_system.propagators(*SYSTEMS["amplitude damping"])
    operators = [np.pad(kraus_operators(p), ((0, m), (0, 0), (0, 0))) for m, p in enumerate(exact)]
    with_gap = to_real(exact).tolist()
    with_gap[2][3][3] = None
    for entries in ({"kraus_operators": operators}, {"pauli_transfer_matrices": with_gap}):
        found = results(cli("fit", saved(tmp_path, {"times": TIMES} | entries), "--json"))
        assert found["lifetimes"]["T1"]["value"] == approx(1 / 0.36)


@pytest.mark.parametrize("name", ["paper", "transmon qutrit"])
def test_propagators_are_drawn(cli, tmp_path, name):
    hamiltonian, _, times = SYSTEMS[name]
    maps = paper_system.propagators(*SYSTEMS[name], 0.01)
    path = saved(tmp_path, {"times": times, "propagators": maps, "hamiltonian": hamiltonian})
    assert cli("fit", path, "--plot", tmp_path / "fit.svg").exit_code == 0
    picture = (tmp_path / "fit.svg").read_text(encoding="utf-8")
    # 500 cycles of a proton's precession cannot be drawn as a line.
    assert ("the fit as rings" in picture) == (name == "paper")
    assert ("⟨ZI⟩ from ZI" if name == "paper" else "⟨Z2⟩ from Z2") in picture


def test_repeats_give_the_standard_errors(cli, tmp_path):
    system = SYSTEMS["transmon qutrit"]
    repeats = np.stack([paper_system.propagators(*system, 0.02, seed) for seed in range(4)], axis=1)
    entries = {"times": TIMES, "propagators": repeats, "hamiltonian": system[0]}
    run = cli("fit", saved(tmp_path, entries, "data.npz"), "--json")
    goodness = results(run)["goodness"]
    assert (run.exit_code, goodness["noise_source"]) == (0, "4 repeats")
    assert goodness["reduced_chi2"] == approx(1, abs=0.2)
    entries["propagators"] = repeats[:, :2]
    run = cli("fit", saved(tmp_path, entries, "data.npz"), "--structure", "secular")
    assert "2 repeats give only rough standard errors" in run.stderr


def test_two_spins_with_h_from_the_file_or_the_options(cli, tmp_path):
    terms = {"ZI": 507.8, "XX": 9.06, "YY": 9.06, "ZZ": 9.06}
    maps = paper_system.propagators(*SYSTEMS["paper"], 0.002)
    entries = {"times_s": paper_system.TIMES_S, "propagators": maps, "hamiltonian": terms}
    run = cli("fit", saved(tmp_path, entries), "--out", tmp_path / "out.json")
    found = json.loads((tmp_path / "out.json").read_text(encoding="utf-8"))
    lifetimes = [estimate["value"] for estimate in found["lifetimes"].values()]
    assert lifetimes == approx([5.618, 2.635, 5.605, 2.636], rel=0.02)
    options = [f"--term={name}={value}" for name, value in terms.items()]
    assert (
        cli("fit", saved(tmp_path, entries | {"hamiltonian": None}), *options).stdout == run.stdout
    )


def test_rejection_is_exit_status_1_and_still_written(cli, tmp_path):
    run = cli(
        "fit", saved(tmp_path, GOOD), "--structure", "secular", "--out", tmp_path / "out.json"
    )
    assert run.exit_code == 1
    assert run.stdout.startswith("Verdict    REJECTED")
    assert (tmp_path / "out.json").exists()
    assert cli("fit", saved(tmp_path, GOOD), "--sigma", 0.0005).exit_code == 1


def test_bootstrap_follows_its_seed(cli, tmp_path):
    first, again, other = (
        results(cli("fit", saved(tmp_path, GOOD), "--json", "--bootstrap", 3, "--seed", seed))
        for seed in (1, 1, 2)
    )
    assert first == again
    assert (
        first["lifetimes"]["T1"]["sigma_bootstrap"] != other["lifetimes"]["T1"]["sigma_bootstrap"]
    )


def test_json_is_strict_when_nothing_decays_and_nothing_can_be_tested(cli, tmp_path):
    found = results(
        cli("fit", saved(tmp_path, {"times": [1], "propagators": np.eye(4)[None]}), "--json")
    )
    assert found["lifetimes"] == {"T1": None, "T2": None}


def test_a_rejected_fit_keeps_the_shape_of_every_lifetime(cli, tmp_path):
    maps = to_real(MAPS)
    maps[:, 1:3, 1:3] *= np.cos(3 * TIMES)[:, None, None]
    run = cli("fit", saved(tmp_path, GOOD | {"pauli_transfer_matrices": maps}), "--json")
    t2 = results(run)["lifetimes"]["T2"]
    assert (run.exit_code, t2["determined"]) == (1, False) and t2["value"] < 3 * t2["sigma"]


def test_misspelt_key_is_pointed_out(cli, tmp_path):
    run = cli("fit", saved(tmp_path, GOOD | {"hamiltonain": 1}), "--json")
    assert "Did you mean hamiltonian?" in run.stderr
    assert results(run)["warnings"][0]["code"] == "unused-key"


def test_real_transmon_is_damped_and_has_memory(cli, shared_data):
    run = cli("fit", shared_data / "transmon" / "idle.json", "--structure", "general", "--json")
    found = results(run)
    assert (run.exit_code, found["converged"], found["time_independent"]) == (1, True, False)
    assert found["lifetimes"]["T1"]["value"] == approx(22, rel=0.15)
    assert found["lifetimes"]["T1"]["sigma"] < 0.06 * 22
    assert found["lifetimes"]["T2"]["determined"] is False
    assert [part["sound"] for part in found["goodness"]["parts"]] == [True, False]
    offset, _, _, rate = found["relaxation"]["matrix"][3]
    assert -offset / rate == approx(1, abs=0.05)  # it relaxes to |0⟩


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": None}, "expected exactly one of the keys times"),
        ({"propagators": MAPS}, "expected exactly one of the keys propagators"),
        ({"times": [1, 2]}, "for 2 delays, got (5, 4, 4)"),
        ({"times": 3}, "times: expected a list"),
        ({"times": -TIMES}, "none may be negative"),
        ({"times": ["a"] * 5}, "times: expected a regular array"),
        ({"times": [10**400] * 5}, "times: expected a regular array"),
        ({"pauli_transfer_matrices": MAPS}, "expected real entries"),
        ({"pauli_transfer_matrices": np.full((5, 4, 4), np.inf)}, "not a finite number"),
        ({"pauli_transfer_matrices": np.zeros((5, 9, 9))}, "not made of qubits"),
        ({"pauli_transfer_matrices": {"re": 1}}, "keys real and imag"),
        ({"basis": ["I", "X", "X", "Z"]}, "each Pauli name once"),
        ({"hamiltonian": {"ZZ": 1}}, "'ZZ' is not a Pauli name such as Z"),
        ({"hamiltonian": {"Z": "fast"}}, "must be a number"),
        ({"hamiltonian": [[1]]}, "hamiltonian: expected shape (2, 2)"),
        ({"pauli_transfer_matrices": None, "kraus_operators": MAPS}, "shape (k, d, d)"),
        ({"sigma": -1}, "sigma: every entry"),
    ],
)
def test_bad_contents_get_one_message(cli, tmp_path, change, message):
    path = saved(tmp_path, GOOD | change)
    run = cli("fit", path, "--out", tmp_path / "out.json")
    assert (run.exit_code, run.stdout) == (2, "")
    assert run.stderr.splitlines()[-1].startswith(f"{path}: ")
    assert message in run.stderr
    assert not (tmp_path / "out.json").exists()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.json", b"{"),
        ("a.json", b"[]"),
        ("a.json", b"[" * 200_000),
        ("a.npz", b"PK"),
        ("a", None),
    ],
    ids=["cut short", "list", "deep", "not a zip", "absent"],
)
def test_unreadable_files_get_one_message(cli, tmp_path, name, content):
    if content:
        (tmp_path / name).write_bytes(content)
    run = cli("fit", tmp_path / name)
    assert run.exit_code == 2
    assert run.stderr.startswith(f"{tmp_path / name}: ")


def test_pickles_are_never_loaded(cli, tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "loaded",)

    run = cli("fit", saved(tmp_path, GOOD | {"times": np.array([Marker()])}, "data.npz"))
    assert run.exit_code == 2
    assert "pickled objects are never loaded" in run.stderr
    assert not (tmp_path / "loaded").exists()


def test_bad_options_are_refused_and_the_input_is_never_overwritten(cli, tmp_path):
    path = saved(tmp_path, GOOD)
    before = path.read_bytes()
    for options in (["--out", path], ["--sigma=nan"], ["--term=Z"], ["--term=Z=1", "--term=z=2"]):
        assert cli("fit", path, *options).exit_code == 2
    assert path.read_bytes() == before


def test_command_offers_every_structure():
    assert ("auto", *STRUCTURES, *QUBIT_STRUCTURES) == command.STRUCTURES
