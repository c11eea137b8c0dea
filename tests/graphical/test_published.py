"""Published series and networks, against their known answers."""

import itertools

import numpy as np
import pytest
from helpers import assert_mean
from networks import SAMPLERS, assert_same_network
from scipy import stats

import fermiac as fm
from fermiac.distributions import Poisson
from fermiac.graphical import HMM, read_evidence, read_network, write_network


@pytest.fixture
def folder(public_data):
    return public_data / "networks"


def test_earthquakes(read_series):
    moves = [
        [0.9546243, 0.0244426, 0.0209331],
        [0.0497668, 0.8993673, 0.0508659],
        [0, 0.1966420, 0.8033580],
    ]
    hmm = HMM([0.4436420, 0.4044983, 0.1518597], moves, Poisson([13.14573, 19.72101, 29.71437]))
    found = hmm.filter(read_series("earthquakes.csv")["count"]).log_likelihood
    assert found == pytest.approx(-329.4603, abs=5e-5)


def test_hamilton(read_series, rng):
    """The state is the last five regimes, latest first."""
    y, exact = read_series("hamilton_gnp.csv")["growth"], read_series("hamilton_ar4_probs.csv")
    switches = np.array([[0.754673, 0.245327], [0.095915, 0.904085]])
    regimes = np.array(list(itertools.product([0, 1], repeat=5)))
    follows = (regimes[:, None, :4] == regimes[None, :, 1:]).all(2)
    moves = follows * switches[regimes[:, :1], regimes[:, 0]]
    windows = np.stack([y[4 - k : len(y) - k] for k in range(5)], 1)
    gaps = windows[:, None] - np.array([-0.358811, 1.163516])[regimes]
    shocks = gaps @ [1, -0.013486, 0.057521, 0.246983, 0.212923]
    table = stats.norm.logpdf(shocks, scale=np.exp(-0.262658))
    hmm = HMM(np.linalg.matrix_power(moves, 1000)[0], moves)
    assert hmm.filter(table).log_likelihood == pytest.approx(-181.26339, abs=5e-6)
    for name, result in (("filtered", hmm.filter(table)), ("smoothed", hmm.smooth(table))):
        found = result.probabilities @ regimes[:, 0]
        np.testing.assert_allclose(found, exact[f"{name}_p_high"], rtol=0, atol=1e-5)
    n_high = regimes[hmm.sample_paths(table, 4000, rng=rng), 0].sum(1)
    assert_mean(n_high, exact["smoothed_p_high"].sum())


@pytest.mark.parametrize("method", ["exact", *SAMPLERS])
@pytest.mark.parametrize(
    ("name", "variable", "state", "evidence", "posterior", "chance"),
    [
        ("asia", "lung", "yes", {"xray": "yes", "dysp": "yes"}, 0.621253, 0.070670),
        ("alarm", "HYPOVOLEMIA", "TRUE", {"HRBP": "HIGH", "BP": "LOW"}, 0.267968, 0.307764),
    ],
)
def test_known_posteriors(folder, rng, method, name, variable, state, evidence, posterior, chance):
    network = read_network(folder / "bnlearn" / f"{name}.bif")
    options = {"sampled": network.variables[:1]} if method == "rao_blackwell" else {}
    result = network.query([variable], evidence, method=method, size=30_000, rng=rng, **options)
    error = result.std_error[variable][state]
    assert error < 0.01
    assert result[variable][state] == pytest.approx(posterior, abs=5 * error + 5e-7)
    if method != "gibbs":
        slack = 5 * chance * result.log_normalizer_std_error + 5e-7
        assert np.exp(result.log_normalizer) == pytest.approx(chance, abs=slack)


@pytest.mark.parametrize("method", SAMPLERS)
def test_samplers_on_a_large_network(folder, rng, method):
    network = read_network(folder / "bnlearn" / "andes.bif")
    evidence = {name: network.states[name][0] for name in network.variables[-3:]}
    wanted = network.variables[::20]
    exact = network.query(wanted, evidence, method="exact").to_pandas()["probability"]
    size = 3000 if method == "rao_blackwell" else 40_000
    found = network.query(wanted, evidence, method=method, size=size, rng=rng).to_pandas()
    assert (abs(found["probability"] - exact) <= 6 * found["std_error"] + 1e-12).all()


def test_gibbs_is_refused_on_a_pedigree(folder):
    with pytest.raises(ValueError, match="deterministic tables trap"):
        read_network(folder / "bnlearn" / "link.bif").query(method="gibbs", rng=0)


@pytest.mark.parametrize("name", ["Grids_12", "Promedus_24"])
def test_competition_problems(folder, name):
    def answer(kind):
        return np.array((folder / "uai" / f"{name}.uai.{kind}").read_text().split()[1:], float)

    network = read_network(folder / "uai" / f"{name}.uai")
    result = network.query(evidence=read_evidence(folder / "uai" / f"{name}.uai.evid", network))
    assert result.log_normalizer / np.log(10) == pytest.approx(answer("PR")[0], rel=2e-6)
    found = [list(each.values()) for each in result.values()]
    np.testing.assert_allclose(found, answer("MAR")[1:].reshape(-1, 3)[:, 1:], rtol=1e-5)


def test_every_network_loads_and_survives_writing(folder, tmp_path):
    paths = [*folder.glob("bnlearn/*"), *folder.glob("other/*")]
    assert len(paths) >= 16
    for path in paths:
        if "file3" in path.name:
            with pytest.raises(fm.FileFormatError, match="line 58: the table of 'n6' is too short"):
                read_network(path)
            continue
        network = read_network(path)
        for name in ("copy.bif", "copy.uai"):
            write_network(network, tmp_path / name)
            assert_same_network(read_network(tmp_path / name), network)


@pytest.mark.parametrize(("name", "count"), [("dog-problem", 3), ("alarm", 2)])
def test_dialects_of_one_network_agree(folder, name, count):
    first, *others = map(read_network, folder.glob(f"other/javabayes_{name}*"))
    assert len(others) == count - 1
    for other in others:
        assert_same_network(other, first)
