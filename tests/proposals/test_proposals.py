import json

import exact
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_close, slow_except

import jaxis as jx
from jaxis import examples, proposals

NORMAL, PLANE = jx.Normal(0.0, 1.0), jx.Normal([0.0, 0.0], 1.0)
CLAIMS = jx.Exponential(5.0) - jx.Exponential(3.0)
PROBLEMS = {
    "tail": (NORMAL, jx.Tail(lambda mu: mu, 1.0, 25), stats.norm.sf(5)),
    "chain": (*examples.two_sided_markov(40), exact.table_1(40)),
    "circle": (PLANE, jx.Tail(lambda mu: mu @ mu, 1.5, 20), stats.chi2.sf(30, 2)),
    "either": (PLANE, jx.Tail(jnp.max, 1.0, 25), 1 - stats.norm.cdf(5) ** 2),
    "looks": (NORMAL, jx.Crossing(lambda mu: mu**2, 25, 1, 20), exact.normal_looks(5 * np.arange(1, 21) ** 0.5, True)),
    "ruin": (CLAIMS, jx.Ruin(10.0), 0.6 * np.exp(-20)),
    "gamma": (jx.Exponential(1.0), jx.Tail(lambda mu: mu, 3.0, 20), stats.gamma.sf(60, 20)),
    "sphere": (jx.Normal(np.zeros(12), 1.0), jx.Tail(lambda mu: mu @ mu, 3.0, 20), stats.chi2.sf(60, 12)),
}
SUITS = {
    "dominating": ["ruin", "tail", "chain", "either", "gamma"],
    "grid": ["circle", "tail", "chain", "looks", "ruin", "gamma"],
    "continuous": ["looks", "tail", "chain", "circle", "gamma"],
    "conjugate": ["sphere", "tail", "circle", "looks"],
    "universal": ["tail", "chain", "circle"],
    "dynamic": ["either", "tail", "chain", "circle"],
}
PAIRS = [(kind, name) for kind, names in SUITS.items() for name in names]


@pytest.mark.parametrize(("kind", "name"), slow_except(PAIRS, [(kind, names[0]) for kind, names in SUITS.items()]))
@pytest.mark.slow
def test_proposal_gives_the_exact_value(kind, name):
    model, event, truth = PROBLEMS[name]
    proposal = getattr(proposals, kind)(model, event)
    assert_close(jx.estimate(model, event, 0, proposal=proposal, rel_error=0.006), truth)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("dominating", "circle"),
        ("dominating", "sphere"),
        ("grid", "sphere"),
        ("continuous", "sphere"),
        ("conjugate", "gamma"),
        ("conjugate", "chain"),
        ("universal", "looks"),
        ("universal", "sphere"),
        ("dynamic", "ruin"),
        ("dynamic", "sphere"),
    ],
)
def test_unsuited_proposal_names_another(kind, name):
    with pytest.raises(jx.JaxisError, match=r"use .*proposals\.\w+"):
        getattr(proposals, kind)(*PROBLEMS[name][:2])


def test_dominating_is_siegmunds_tilt():
    np.testing.assert_allclose(proposals.dominating(CLAIMS, jx.Ruin(10.0)).thetas, [2.0], rtol=1e-9)


def test_dominating_is_collamores_tilt_for_a_convex_set():
    model = jx.Normal([-1.0, -1.0], 1.0)
    mixture = proposals.dominating(model, jx.Passage(lambda s, n: jnp.min(s) - 5))
    np.testing.assert_allclose(mixture.thetas[np.argmax(mixture.weights)], [2.0, 2.0], rtol=0.01)


def test_dominating_has_the_weights_of_4_9():
    mixture = proposals.dominating(*examples.two_sided_markov(20))
    np.testing.assert_allclose(mixture.thetas, [-0.507741, 0.815971], atol=2e-6)
    np.testing.assert_allclose(mixture.weights[1] / mixture.weights[0], np.exp(-20 * (0.250546 - 0.120492)), rtol=1e-4)


def test_universal_does_not_depend_on_n():
    short, long = (proposals.universal(*examples.two_sided_markov(n)) for n in (10, 100))
    np.testing.assert_array_equal(short.thetas, long.thetas)
    np.testing.assert_array_equal(short.weights, [0.5, 0.5])


def test_continuous_reports_its_constants_and_its_error():
    proposal = proposals.continuous(*PROBLEMS["looks"][:2])
    assert proposal.constants == pytest.approx({"r": 2, "delta": 1 / 25, "a": 20 / 25}, rel=0.01)
    assert proposal.error < 1e-4


def test_huge_grid_is_refused_before_it_is_built():
    with pytest.raises(jx.JaxisError, match="more than its limit"):
        proposals.grid(*PROBLEMS["circle"][:2], spacing=1e-7)


@pytest.mark.parametrize("kind", ["dominating", "continuous", "conjugate", "dynamic"])
@pytest.mark.slow
def test_saved_proposal_gives_the_same_answer(kind, tmp_path):
    model, event, _ = PROBLEMS["tail"]
    proposal = getattr(proposals, kind)(model, event)
    proposals.save(proposal, tmp_path / "proposal.json")
    first, second = (
        jx.estimate(model, event, 1, proposal=one, paths=20_000)
        for one in (proposal, proposals.load(tmp_path / "proposal.json"))
    )
    assert first.log_probability == second.log_probability


def test_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "proposal.json"
    proposals.save(proposals.finite(NORMAL, [1.5]), path)
    text = path.read_text()
    for content, message in [
        (text[:-9], "damaged"),
        (text.replace("[0.0]", "[0.5]"), "damaged"),
        (json.dumps(json.loads(text) | {"version": 2}), "upgrade jaxis"),
    ]:
        path.write_text(content)
        with pytest.raises(jx.JaxisError, match=message):
            proposals.load(path)
