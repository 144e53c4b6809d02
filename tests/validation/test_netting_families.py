"""The truths of the random netting sets, against identities and closed forms, and the way that trials are judged."""

import numpy as np
import pytest
from scipy.stats import norm

import fdbsde
from validation import exact
from validation.netting import trials
from validation.netting.__main__ import main
from validation.netting.families import FAMILIES, draw, known
from validation.netting.models import Heston, Merton, Reverting
from validation.netting.quadrature import Spread, normal_weights
from validation.netting.rights import American


@pytest.mark.parametrize(
    "family", [*(FAMILIES[name] for name in FAMILIES if name != "american"), Heston, Merton, Reverting]
)
def test_the_discounted_mean_before_any_payment_is_the_value_today(family):
    for seed in range(4):
        book = family(np.random.default_rng(seed), 1.0)
        t = 0.6 * book.dates[0]
        law = book.law(t, book.sizes.profile)
        mean = np.sum(law.discounted * sum(book.values(t, law.state)))
        assert mean == pytest.approx(np.sum(sum(book.values(0.0, book.start))), abs=1e-4)


def test_a_coarse_grid_gives_a_normal_quantile_and_positive_part():
    scores = np.linspace(-6, 6, 40)[None]
    spread, weights = Spread.of(scores - 0.1, 1), normal_weights(scores)
    assert spread.quantile(weights, 0.99).item() == pytest.approx(norm.ppf(0.99) - 0.1, abs=2e-4)
    assert np.sum(weights * spread.positive_part()) == pytest.approx(exact.bachelier_call(0, 1, 0.1), abs=1e-4)


def test_the_american_put_meets_its_integral_equation():
    books = (American(np.random.default_rng(seed), 0.5) for seed in range(20))
    book = next(each for each in books if each.keys["model"].dividend == 0)
    put = book.keys["trades"]["trade 0"]
    strike = float(put.terminal.removeprefix("max(").split()[0])
    price, _ = exact.american_put(100, strike, put.maturity, book.rate, book.asset.volatility)
    assert book.values(0.0, book.start)[0] == pytest.approx(put.quantity * price, rel=3e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_allocations_sum_to_their_totals(seed):
    _, truths = known("allocation", seed)
    for truth in truths.values():
        assert np.max(truth.values.sum(axis=0)) == pytest.approx(truth.peak, rel=1e-3)


def test_a_case_is_the_same_on_every_grid():
    assert draw("swaps", 0).portfolio() == draw("swaps", 0, fineness=0.5).portfolio()


def test_a_miss_is_beyond_the_uncertainty_and_an_uncertain_truth_is_in_no_median():
    certain = trials.Number("epe", value=1.3, error=0.1, truth=1.0, uncertainty=0.001, peak=1.0)
    uncertain = certain._replace(uncertainty=0.25)
    assert (certain.miss, uncertain.miss) == pytest.approx((2.99, 0.5))
    assert trials.width_ratios([certain, uncertain]) == pytest.approx([1 / 3])


@pytest.mark.parametrize(("raised", "word"), [(fdbsde.UnsupportedError, "refused"), (ZeroDivisionError, "failed")])
def test_no_refusal_or_failure_stops_the_run(raised, word, monkeypatch, capsys):
    def fail(*_, **__):
        raise raised("not this")

    monkeypatch.setattr(fdbsde, "xva", fail)
    main(["--family", "compound", "--count", "2", "--first", "7"])
    assert f"compound 8: {word}: {raised.__name__}: not this" in capsys.readouterr().out
