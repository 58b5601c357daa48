"""The study file: what its keys do, what overrides them, and how its faults are named."""

import pytest

import dssopf

BODY = """\
new load.town bus1=far kv=12.47 kw=2000 kvar=900 vminpu=0.7
new generator.g1 bus1=far kv=12.47 kw=400 kvar=0 kva=500
new generator.g2 bus1=mid kv=12.47 kw=400 kvar=0 kva=500
new generator.café bus1=mid kv=12.47 kw=100 kvar=0 kva=150
new pvsystem.g2 bus1=mid kv=12.47 pmpp=100 kva=120
"""
STUDY = """\
objective = "cost"
source_cost_per_kwh = 0.10
vmin = 0.93

[units."generator.*"]
cost_per_kwh = 0.20
min_kw = 50

[units.g1]
cost_per_kwh = 0.05
max_kw = 300

[units."café"]
control = false

[buses."f*"]
vmin = 0.94

[branches.tail]
rating_amps = 200
"""


@pytest.fixture
def network(small):
    return dssopf.load(small(BODY))


@pytest.fixture
def study(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return tmp_path / "study.toml"

    return write


def kw(solution):
    return solution.dispatch.set_index("element")["kw"].round(3).to_dict()


def test_rules_reach_what_they_name_and_the_last_wins(network, study):
    solution = dssopf.solve(network, study=study(STUDY))
    assert kw(solution) == {"generator.g1": 300, "generator.g2": 50, "pvsystem.g2": 100}
    validation = dssopf.validate(solution)
    summary = validation.summary
    cost = 0.10 * summary["import_kw"]["opendss"] + 0.05 * 300 + 0.20 * (50 + 100)
    assert summary["objective"]["opendss"] == pytest.approx(cost, rel=1e-6)
    vmin = validation.voltages.groupby("bus")["vmin"].first().to_dict()
    assert vmin == {"src": 0.93, "mid": 0.93, "far": 0.94}
    enforced = validation.currents.query("enforced")
    assert set(zip(enforced["element"], enforced["rating_amps"], strict=True)) == {
        ("line.tail", 200)
    }


def test_keywords_override_the_file_key_by_key(network, study):
    solution = dssopf.solve(network, study=study(STUDY), vmin=0.9, units={"g1": {"max_kw": 200}})
    assert kw(solution) == {"generator.g1": 200, "generator.g2": 50, "pvsystem.g2": 100}
    assert dssopf.validate(solution).summary["limits"]["vmin"] == 0.9


def test_a_study_replaces_a_bundled_feeders_own(study):
    assert "cost" in repr(dssopf.solve("bus25", control="p,q"))
    assert "losses" in repr(dssopf.solve("bus25", study=study("vmin = 0.9")))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (STUDY, "utf-8-sig"),
        (STUDY, "utf-16"),
        (STUDY.replace("\n", "\r\n"), "cp1252"),
        (STUDY.replace(" = ", "\xa0=\t"), "utf-8"),
        (STUDY.replace("vmin", "Vmin").replace("max_kw", "max-kW").replace("g1", "G1"), "utf-8"),
        (STUDY.replace('"cost"', "'Cost'").replace("0.93", '"0.93"'), "utf-8"),
    ],
)
def test_a_study_as_people_save_it(network, study, text, encoding):
    expected = dssopf.solve(network, study=study(STUDY))
    solution = dssopf.solve(network, study=study(text, encoding))
    assert (solution.objective, kw(solution)) == (expected.objective, kw(expected))


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        ("vmaxx = 1.04", "bad_setting", "study.toml: unknown key 'vmaxx' (did you mean 'vmax'?)"),
        ("[unit.g1]", "bad_setting", "unknown key 'unit' (did you mean 'units'?)"),
        ("[units.g1]\nmaxkw = 1", "bad_setting", "'units.g1.maxkw' (did you mean 'max_kw'?)"),
        ("[units.generator.g1]\nmax_kw = 1", "bad_setting", '[units."generator.g1"]'),
        ("[units.g1]\nobjective = 'cost'", "bad_setting", "put it above the first table"),
        ("vmax = 1.04\nVmax = 1.06", "bad_setting", "vmax is given twice"),
        ("objective = 'loses'", "bad_setting", "(did you mean 'losses'?), not 'loses'"),
        ("control = ['q', 'tap']", "bad_setting", "(did you mean 'taps'?)"),
        ("vmax = '1,05'", "bad_setting", "vmax must be a number"),
        ("vmax = nan", "bad_setting", "vmax must be a number"),
        ("vmax = 105", "bad_setting", "must be in per unit"),
        ("vmin = 1.06", "bad_setting", "vmin (1.06) must be below vmax (1.05)"),
        ("min_pf = 90", "bad_setting", "min_pf must be above 0 and at most 1"),
        ("# vmax = 1.04", "empty_file", "holds no settings"),
        ("\nvmax = 1,05", "bad_study", "line 2"),
        ("formulation = 'exakt'", "unknown_formulation", "(did you mean 'exact'?)"),
        ("[options.exact]\nnonsense = 1", "bad_setting", "unknown key 'nonsense'"),
        ("[units.g11]", "unknown_element", "units: nothing is named 'g11' (did you mean 'g1'?)"),
        ("[units.'storage.*']", "unknown_element", "nothing is named 'storage.*'"),
        ("[units.'load.town']", "unknown_element", "only with control loads"),
        ("[units.g2]", "ambiguous_element", "could be generator.g2 or pvsystem.g2"),
        ("[buses.farr]", "unknown_element", "buses: nothing is named 'farr' (did you mean 'far'?)"),
        ("[branches.'line.tial']", "unknown_element", "(did you mean 'line.tail'?)"),
        ("control = ['p']\n[units.g1]\nmin_kw = 450", "empty_bounds", "generator.g1"),
    ],
)
def test_a_fault_is_named(network, study, text, code, words):
    with pytest.raises(dssopf.InputError) as caught:
        dssopf.solve(network, study=study(text))
    assert caught.value.code == code
    assert words in caught.value.message


def test_faults_come_together(network, study):
    with pytest.raises(dssopf.InputError, match=r"'vmn'.*objective must be.*units.g1.max_kw must"):
        dssopf.solve(network, study=study("vmn = 1\nobjective = 2\n[units.g1]\nmax_kw = true"))
