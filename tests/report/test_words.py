"""Numbers as the page rounds them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qfgp
from qfgp._report import words
from qfgp._results import printing


@pytest.mark.parametrize(
    ("objective", "numbers", "shown"),
    [
        (qfgp.Mean(), (38.27, 37.91, 38.63), "38.3: 37.9 to 38.6"),
        (qfgp.Mean(), (1234567.8, 1210000.1, 1259135.5), "1,230,000: 1,210,000 to 1,260,000"),
        (qfgp.Mean(), (-0.001, -0.3, 0.3), "0.0: −0.3 to 0.3"),
        (qfgp.Quantile(0.5), (3.0, 3.0, 3.0), "3: 3 to 3"),
        (qfgp.Mean(), (9.61e17, 8.46e17, 1.07e18), "9.61e+17: 8.46e+17 to 1.07e+18"),
        (qfgp.Mean(), (0.0, 0.0, 0.0), "0: 0 to 0"),
        (qfgp.Probability(), (0.0981, 0.0942, 0.1013), "9.8%: 9.4% to 10.1%"),
    ],
)
def test_amounts(objective, numbers, shown):
    found = words.amount(objective, numbers[0], numbers[1:])
    assert f"{found.value}: {found.interval}" == shown


@given(st.floats(-100, 100), st.floats(0.001, 100), st.integers(-30, 30))
def test_rounding_is_small_beside_the_interval(centre, half, exponent):
    exact = [number * 10.0**exponent for number in (centre, centre - half, centre + half)]
    found = words.amount(qfgp.Mean(), exact[0], exact[1:])
    shown = [found.value, *found.interval.split(" to ")]
    read = [float(number.replace(",", "").replace("−", "-")) for number in shown]
    assert read == pytest.approx(exact, rel=0, abs=(exact[2] - exact[1]) / 7.9)


def test_a_chance_is_never_a_certainty_and_verdicts_agree():
    assert [printing.chance(p) for p in (0, 0.5, 1)] == ["under 1%", "50%", "over 99%"]
    for p, row, summary in [
        (0.01, "Clearly worse", "is clearly better"),
        (0.1, "Probably worse", "probably, but not clearly"),
        (0.4, "Too close to call", "cannot be told apart"),
    ]:
        assert words.standing(p) == row and summary in words.comparison([0.0, p])


def test_exact_values_lose_their_rounding_errors():
    found = [words.exact(*pair) for pair in [(249.00000003, 0.005), (-1e-13, 0.005), (1234567, 2)]]
    assert [one.value for one in found] == ["249", "0", "1,234,567"]
    assert words.meaning(qfgp.Probability(above=2)).endswith("give more than 2.")


def test_counts_stay_whole_and_a_rounded_chance_is_no_certainty():
    assert words.whole(3.4, (2.6, 4.2)) == words.Amount("3", "2 to 5")
    assert words.amount(qfgp.Mean(), 3, (1, 45.5)).value == "3"
    rare, usual = (
        words.amount(qfgp.Probability(), p, (p - 1e-9, p + 1e-9)) for p in (1e-8, 0.99999999)
    )
    assert (rare.value, usual.value) == ("under 0.001%", "over 99.999%")
