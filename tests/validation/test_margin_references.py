import pytest

from validation.margin import own_errors, published, references
from validation.margin.problems import closed_form


def test_the_explicit_scheme_meets_the_closed_form_within_its_slack():
    for found, truth in zip(references.by_differences("put", 23), closed_form("put", 23), strict=True):
        assert abs(found.value - truth) <= found.slack < 1e-5


def test_the_bracket_of_a_basket_of_one_closes_on_the_call():
    found = references.basket_price((20,), with_margin=True)
    assert (found.value, found.slack) == pytest.approx((closed_form("call", 20)[0], 0), abs=1e-12)


def test_the_papers_own_error_does_not_excuse_a_lost_margin():
    for strike, row in published.TABLE_3.items():
        assert own_errors.of_differences("butterfly", strike)[0].size < (float(row[2]) - float(row[0])) / 4
