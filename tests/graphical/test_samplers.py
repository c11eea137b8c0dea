import itertools
import warnings

import numpy as np
import pytest
from helpers import assert_chain_mean, assert_frequencies, assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import METHODS, SAMPLERS, Case, cases, pair
from scipy import stats

import fermiac as fm
from fermiac.graphical import BayesianNetwork, MarkovNetwork

each_method = pytest.mark.parametrize("method", METHODS)
# Every sampler on every kind of network that it suits.
KINDS = [(True, method) for method in SAMPLERS] + [(False, "gibbs"), (False, "rao_blackwell")]


def options_of(method, sampled=("v1", "v3")):
    return {"method": method} | ({"sampled": sampled} if method == "rao_blackwell" else {})


def lattice(side, n_states, table):
    """Each cell of a torus is joined to four others."""
    cells = list(itertools.product(range(side), repeat=2))
    pairs = [((i, j), o) for i, j in cells for o in (((i + 1) % side, j), (i, (j + 1) % side))]
    return MarkovNetwork(dict.fromkeys(cells, n_states), [(each, table) for each in pairs])


@pytest.mark.parametrize(("directed", "method"), KINDS)
@pytest.mark.parametrize("zeros", [0, 0.2])
def test_estimates_and_their_errors(rng, directed, method, zeros):
    case = Case(np.random.default_rng(5), directed, zeros=zeros)
    evidence = case.evidence(np.random.default_rng(0), 2)
    exact = case.network.query(None, evidence, method="exact")
    runs = [
        case.network.query(None, evidence, size=4000, rng=rng, **options_of(method))
        for _ in range(100)
    ]
    found, truth = np.array([case.cells(run) for run in runs]), case.cells(exact)
    assert_mean(found, truth, slack=1e-4)
    claimed = np.mean([case.cells(run.std_error) ** 2 for run in runs], 0)
    is_common = (claimed > 1e-12) & (truth > 0.02) & (truth < 0.98)
    ratios = ((found - truth) ** 2).mean(0)[is_common] / claimed[is_common]
    low, high = stats.chi2.ppf([1e-7, 1 - 1e-7], 100) / 100
    assert low < ratios.min() <= ratios.max() < high
    if directed and method != "gibbs":
        gaps = np.array([run.log_normalizer - exact.log_normalizer for run in runs])
        assert_mean(np.exp(gaps), 1, slack=1 / 4000)
        assert low < np.mean((gaps / [run.log_normalizer_std_error for run in runs]) ** 2) < high


@pytest.mark.parametrize(("directed", "method"), KINDS)
def test_draws_have_the_joint_law(rng, directed, method):
    case = Case(np.random.default_rng(8), directed, count=5, zeros=0.15, sizes=(2, 3))
    evidence = case.evidence(np.random.default_rng(1), 1)
    draws = case.network.sample(80_000, evidence, rng=rng, **options_of(method))
    joint, rows = case.joint(evidence), case.row_numbers(draws)
    assert joint[rows[draws.weights > 0]].all()
    likeliest = np.argsort(joint)[-8:]
    values = (rows[:, None] == likeliest) - joint[likeliest] / joint.sum()
    assert_chain_mean((values * draws.weights[:, None])[None], 0)


@pytest.mark.usefixtures("instruction_set")
def test_ancestral_draws(rng):
    case = Case(rng, True, count=4, zeros=0.3, sizes=(1, 2, 3, 4, 5, 9))
    rows = case.row_numbers(case.network.sample(50_001, rng=rng))
    assert_frequencies(np.bincount(rows, minlength=len(case.rows)), case.weights)


def test_a_table_with_very_many_rows(rng):
    sums = np.indices((3, 200, 200)).sum(0) % 2
    tables = {name: np.full(n, 1 / n) for name, n in zip("abc", sums.shape, strict=True)}
    network = BayesianNetwork(
        {"a": 3, "b": 200, "c": 200, "d": 2}, {"d": list("abc")}, tables | {"d": np.eye(2)[sums]}
    )
    draws = network.sample(2000, rng=rng)
    np.testing.assert_array_equal(draws["d"], (draws["a"] + draws["b"] + draws["c"]) % 2)


@settings(max_examples=settings().max_examples // 2)
@given(cases(), st.integers(0, 3))
def test_gibbs_reaches_every_possible_state_and_no_other(drawn, n_observed):
    case, rng = drawn
    evidence = case.evidence(rng, n_observed, possible=False)
    if not (joint := case.joint(evidence)).any():
        with pytest.raises(fm.ImpossibleEvidenceError):
            case.network.sample(10, evidence, method="gibbs", rng=rng)
        return
    rows = case.row_numbers(case.network.sample(16_000, evidence, method="gibbs", rng=rng))
    assert joint[rows].all()
    is_likeliest = rows == joint.argmax()
    assert_chain_mean(is_likeliest.reshape(8, -1), joint.max() / joint.sum(), slack=1e-3)


@each_method
def test_every_summary_gives_the_posterior(rng, method):
    network, evidence = pair(), {"B": 1}
    options = options_of(method, "A") | {"size": 40_000, "rng": rng}
    draws = network.sample(evidence=evidence, **options)
    frame, picks = draws.to_pandas(), draws.resample(rng=rng)
    results = [network.query("A", evidence, **options), draws.marginals(), picks.marginals("A")]
    for result in results:
        assert result["A"][1] == pytest.approx(7 / 11, abs=5 * result.std_error["A"][1] + 1e-12)
    others = [
        np.average(frame["A"] == 1, weights=frame.get("_weight")),
        draws.weights @ draws["A"],
        draws.weighted_sample().expect(lambda x: x["A"]).value,
    ]
    assert others == pytest.approx([results[1]["A"][1]] * 3)
    np.testing.assert_equal(draws.weighted_sample().log_normalizer, draws.log_normalizer)
    assert picks["A"].mean() == pytest.approx(results[2]["A"][1])
    assert picks.ess < draws.ess <= len(draws) == 40_000
    assert draws.is_weighted == (method in ("likelihood_weighting", "rao_blackwell"))


def test_the_weight_is_the_product_over_the_evidence():
    draws = pair().sample(50, {"B": 1}, method="likelihood_weighting", rng=0)
    np.testing.assert_allclose(np.exp(draws.log_weights), np.where(draws["A"], 0.7, 0.1))


def test_summing_out_lowers_the_variance(rng):
    case = Case(np.random.default_rng(2), True, count=8, spread=1.5, sizes=(2, 3))
    evidence = case.evidence(np.random.default_rng(2), 3)
    plain, summed = (
        case.network.query(None, evidence, size=20_000, rng=rng, **options_of(method, "v2"))
        for method in ("likelihood_weighting", "rao_blackwell")
    )
    assert summed.ess > plain.ess
    assert case.cells(summed.std_error).sum() < case.cells(plain.std_error).sum() / 2


def test_the_default_choice_of_variables_to_sample(rng):
    network = lattice(7, 2, [[1.3, 1], [1, 1.2]])
    exact = network.query(method="exact").to_pandas()["probability"]
    found = network.query(method="rao_blackwell", size=4000, rng=rng).to_pandas()
    assert 0 < found["std_error"].min() < found["std_error"].max() / 3
    assert (abs(found["probability"] - exact) < 6 * found["std_error"]).all()


@each_method
@pytest.mark.parametrize("call", ["query", "sample"])
def test_impossible_evidence(method, call):
    copy = BayesianNetwork(
        dict.fromkeys("ABC", 2), {"B": "A"}, {"A": [0.5, 0.5], "B": np.eye(2), "C": [0.5, 0.5]}
    )
    budget = {"max_proposals": 10**5} if method == "rejection" else {}
    with pytest.raises(fm.ImpossibleEvidenceError, match=r"impossible evidence: .'A': 0, 'B': 1"):
        getattr(copy, call)(
            evidence={"A": 0, "B": 1}, size=100, **options_of(method, "C"), **budget
        )


def rare(prior, false_alarm):
    tables = {"A": [1 - prior, prior], "B": [[1 - false_alarm, false_alarm], [0, 1]]}
    return BayesianNetwork({"A": 2, "B": 2}, {"B": "A"}, tables)


@pytest.mark.parametrize("method", ["rejection", "likelihood_weighting", "rao_blackwell"])
def test_evidence_that_no_draw_matched(method):
    with pytest.raises(fm.BudgetError, match=r"no draw of .* a probability of 10\^-15"):
        rare(1e-15, 0).query("A", {"B": 1}, rng=0, **options_of(method, "A"))


def test_rejection_keeps_what_it_had_when_its_budget_ran_out():
    with pytest.raises(fm.BudgetError, match="max_proposals=5,000") as caught:
        pair().sample(4000, {"B": 1}, method="rejection", max_proposals=5000, rng=0)
    assert 0 < len(caught.value.partial) < 4000
    assert caught.value.partial["B"].all()


def test_weights_that_hide_the_answer_are_noticed():
    with pytest.warns(fm.ErrorBarWarning, match="'B' is 10.14.0 times as likely"):
        rare(1e-12, 1e-14).query("A", {"B": 1}, method="likelihood_weighting", rng=0)
    with pytest.warns(fm.ErrorBarWarning, match="'B' is 10.14.0 times as likely"):
        rare(1e-12, 1e-14).query("A", {"B": 1}, method="rao_blackwell", sampled="A", rng=0)
    with pytest.warns(fm.WeightCollapseWarning, match="count for only"):
        rare(3e-4, 1e-9).query("A", {"B": 1}, method="likelihood_weighting", rng=0)


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_gibbs_is_not_trapped_by_a_parity_or_a_long_copy(rng, noise):
    """Each step of the chain, and the last table, would freeze a single-site sampler."""
    same, chain = np.where(np.eye(2), 1 - noise, noise), range(200)
    network = BayesianNetwork(
        dict.fromkeys(["other", "parity", *chain], 2),
        {k + 1: k for k in chain[:-1]} | {"parity": ["other", 199]},
        dict.fromkeys(chain, same)
        | {0: [0.9, 0.1], "other": [0.7, 0.3], "parity": [same, 1 - same]},
    )
    result = network.query([0], {"parity": 1}, method="gibbs", size=2000, rng=rng)
    assert result[0][1] == pytest.approx(0.07 / 0.34, abs=5 * result.std_error[0][1])
    assert result.ess > 1000


def test_gibbs_names_a_trap_that_it_cannot_mend():
    """Copies with so many states are too wide for a block."""
    copies = [(each, np.eye(25)) for each in itertools.combinations(range(4), 2)]
    with pytest.raises(ValueError, match="deterministic tables trap Gibbs sampling"):
        MarkovNetwork(dict.fromkeys(range(4), 25), copies).query(method="gibbs", rng=0)


def test_gibbs_says_when_it_cannot_rule_out_a_trap(rng):
    """Proper colourings, which are too many to start from a tree."""
    with pytest.warns(fm.ConvergenceWarning, match="tie together 64 variables"):
        draws = lattice(8, 7, 1 - np.eye(7)).sample(4000, method="gibbs", rng=rng)
    colours = draws.indices.reshape(-1, 8, 8)
    assert all((colours != np.roll(colours, 1, axis)).all() for axis in (1, 2))
    assert_chain_mean((colours[:, 0, 0] == 0).reshape(8, -1), 1 / 7)


def test_zeros_with_a_safe_state_need_no_block_and_no_warning(rng):
    draws = lattice(24, 2, [[1, 1], [1, 0]]).sample(1600, method="gibbs", rng=rng)
    # Baxter, Enting and Tsang's density of hard squares at unit activity.
    assert_chain_mean(draws.indices.mean(1).reshape(8, -1), 0.22657, slack=1e-5)


def test_gibbs_needs_no_table_over_a_blanket(rng):
    children, table = range(500), [[0.5, 0.5], [0.499, 0.501]]
    network = BayesianNetwork(
        dict.fromkeys(["hub", *children], 2),
        dict.fromkeys(children, "hub"),
        dict.fromkeys(children, table) | {"hub": [0.8, 0.2]},
    )
    assert_chain_mean(network.sample(2000, method="gibbs", rng=rng)["hub"].reshape(8, -1), 0.2)


def test_chains_that_disagree_are_noticed():
    with pytest.warns(fm.ConvergenceWarning, match="disagree or mix slowly"):
        lattice(8, 2, [[6, 1], [1, 6]]).query(method="gibbs", size=8000, n_chains=24, rng=0)


@pytest.mark.parametrize(("directed", "method"), [*KINDS, (True, "exact")])
def test_threads_change_nothing_and_tiny_sizes_work(directed, method):
    case = Case(np.random.default_rng(5), directed, zeros=0.1)
    evidence, options = case.evidence(np.random.default_rng(0), 1), options_of(method)
    one, two = (case.network.sample(5003, evidence, workers=k, rng=4, **options) for k in (1, 2))
    assert one.to_pandas().equals(two.to_pandas())
    assert len(one) == 5003
    with warnings.catch_warnings(action="ignore", category=fm.ConvergenceWarning):
        for size in (2, 9):
            result = case.network.query("v0", size=size, rng=0, **options)
            assert sum(result["v0"].values()) == pytest.approx(1)
        assert not case.network.query([], evidence, size=50, rng=0, **options)


def test_every_option_has_an_effect():
    network = Case(np.random.default_rng(5), False).network
    changes = [{}, {"burn_in": 3}, {"thin": 2}, {"n_chains": 3}, {"rng": 2}]
    runs = [network.sample(3000, **{"method": "gibbs", "rng": 1} | each) for each in changes]
    assert len({run.indices.tobytes() for run in runs}) == len(changes)


def test_a_frame_has_state_names_and_keeps_every_column():
    tables = {"_weight": [0.5, 0.5], (1, 2): [[0.9, 0.1], [0.3, 0.7]]}
    network = BayesianNetwork({"_weight": ["b", "a"], (1, 2): 2}, {(1, 2): "_weight"}, tables)
    draws = network.sample(20, {(1, 2): 1}, method="likelihood_weighting", rng=0)
    frame = draws.to_pandas()
    assert list(frame) == ["_weight", (1, 2), "__weight"]
    assert list(frame["_weight"].cat.categories) == ["b", "a"]
    assert list(frame["_weight"]) == list(draws["_weight"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "loopy"}, "method must be one of"),
        ({"method": "ancestral"}, "takes no evidence"),
        ({"burn_in": 5}, "burn_in has no effect with method='auto'; 'gibbs' takes it"),
        ({"method": "rao_blackwell", "thin": 2}, "thin has no effect"),
        ({"method": "rao_blackwell", "sampled": "B"}, "which the evidence fixes"),
        ({"method": "rao_blackwell", "sampled": [], "max_entries": 1}, "add variables to sampled"),
        ({"method": "gibbs", "n_chains": 0}, "n_chains must be from 1"),
        ({"size": 0}, "size must be from 1"),
        ({"size": 2.5}, "size must be an integer"),
        ({"size": 2 * 10**9, "method": "likelihood_weighting"}, "GB of memory"),
        ({"evidence": [("B", 1)]}, "evidence must be a dict"),
        ({"workers": 0}, "workers"),
        ({"rng": "seed"}, "not a seed"),
    ],
)
def test_bad_options(options, message, monkeypatch):
    monkeypatch.setattr("fermiac._runtime.memory_limit", lambda: 1e9)
    with pytest.raises((TypeError, ValueError), match=message):
        pair().query(**{"evidence": {"B": 1}} | options)


def test_a_markov_network_has_no_parents_to_sample_first():
    with pytest.raises(ValueError, match="needs a Bayesian network"):
        lattice(3, 2, np.ones((2, 2))).query(method="likelihood_weighting")


@pytest.mark.parametrize("n_children", [14, 60])
def test_a_safe_state_that_is_all_but_a_trap(rng, n_children):
    """The hub can leave its first state only when all its children are in their last."""
    parents = {k: ["hub", *range(max(0, k - 3), k)] for k in range(n_children)}
    tables = {k: np.full((2, *[4] * len(each)), 0.25) for k, each in parents.items()}
    for table in tables.values():
        table[1] = [0, 0, 0, 1]
    states = {"hub": 2} | dict.fromkeys(parents, 4)
    network = BayesianNetwork(states, parents, tables | {"hub": [0.1, 0.9]})
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = network.query("hub", {n_children - 1: 3}, method="gibbs", size=2000, rng=rng)
    if n_children == 60:
        assert "trapped in some states of 'hub'" in str(caught[0].message)
    else:
        assert result["hub"][1] == pytest.approx(0.9 / 0.925, abs=5 * result.std_error["hub"][1])


def test_a_rare_sampled_cause_behind_a_summed_one_is_noticed():
    tables = {"c": [1 - 1e-12, 1e-12], "m": np.eye(2), "e": [[1 - 1e-14, 1e-14], [0, 1]]}
    network = BayesianNetwork(dict.fromkeys("cme", 2), {"m": "c", "e": "m"}, tables)
    with pytest.warns(fm.ErrorBarWarning, match="no draw reached"):
        network.query("c", {"e": 1}, method="rao_blackwell", sampled="c", rng=0)
    summed = network.query("c", {"e": 1}, method="rao_blackwell", rng=0)
    assert summed["c"][1] == pytest.approx(100 / 101)


def test_resampled_draws_inherit_the_errors_of_their_weights(rng):
    draws = rare(0.002, 0.02).sample(20_000, {"B": 1}, method="likelihood_weighting", rng=rng)
    before, after = draws.marginals(), draws.resample(rng=rng).marginals()
    own = after["A"][0] * after["A"][1] / 19_999
    assert after.std_error["A"][1] ** 2 == pytest.approx(before.std_error["A"][1] ** 2 + own)
