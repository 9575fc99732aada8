"""The maintenance model, against a plain event loop, outside values and its documented claims."""

import heapq
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch._subclasses.fake_tensor import FakeTensorMode

from qfgp import InputError
from qfgp.simulators import Maintenance, fleet, maintenance
from qfgp.simulators._events import Lives, Strategy, reference_cost

BEST_MEDIAN, BEST_TAIL = (47, 46, 45, 44, 14), (50, 49, 47, 45, 16)


def draw_lives(model, n, seed=0):
    return Lives(model.ages, model.shape, model.scale, n, torch.Generator().manual_seed(seed))


def plain_cost(model, life, replacements=(), orders=()):
    """One replication, event by event. `life(unit, generation)` is a component's life."""
    costs, rate = model.costs, model.discount_rate
    stock, waiting, total, now = model.stock, [], 0.0, 0.0
    generation = [0] * len(model.ages)
    # At equal times: replacements, then orders, deliveries and failures.
    events = [(year, "a replace", unit, 0) for unit, year in enumerate(replacements)]
    events += [(year, "b order", 0, 0) for year in orders]
    events += [(life(unit, 0), "d fail", unit, 0) for unit in range(len(model.ages))]
    events += [(model.horizon, "_ end", 0, 0)]
    heapq.heapify(events)

    def fit(unit):
        generation[unit] += 1
        end = now + life(unit, generation[unit])
        heapq.heappush(events, (end, "d fail", unit, generation[unit]))

    while True:
        before, (now, kind, unit, fitted) = now, heapq.heappop(events)
        discount = math.exp(-rate * now)
        span = (math.exp(-rate * before) - discount) / rate if rate else now - before
        total += len(waiting) * costs.outage * span
        if kind == "_ end":
            return total
        if kind == "a replace" and unit not in waiting:
            total += (costs.part + costs.preventive) * discount
            fit(unit)
        elif kind == "b order":
            total += costs.part * discount
            heapq.heappush(events, (now + model.delay, "c deliver", 0, 0))
        elif kind == "c deliver":
            stock += 1
        elif kind == "d fail" and fitted == generation[unit]:
            total += (costs.part + costs.corrective) * discount
            heapq.heappush(events, (now + model.delay, "c deliver", 0, 0))
            waiting.append(unit)
        while stock and waiting:
            stock -= 1
            fit(waiting.pop(0))


def check_against_the_plain_loop(model, x, n):
    lives, units = draw_lives(model, n), len(model.ages)
    reference = reference_cost(model._rules, lives)
    plan = Strategy(model._rules, lives, x[:units], x[units:]).run()
    later = lives.of(torch.arange(lives.slots, len(lives._uniform))).view(-1, n, units)
    for row, table in enumerate(torch.cat([lives.remaining[None], later]).permute(1, 2, 0).numpy()):
        assert reference[row].item() == pytest.approx(plain_cost(model, table.item), rel=1e-9)
        expected = plain_cost(model, table.item, x[:units], x[units:])
        assert plan[row].item() == pytest.approx(expected, rel=1e-9)


def test_the_ready_made_models_match_the_plain_loop():
    check_against_the_plain_loop(maintenance, [41, 50, 44, 44, 17], n=300)
    check_against_the_plain_loop(fleet, [*range(41, 51), 12, 18], n=100)


@settings(max_examples=60, deadline=None)
@given(st.data())
def test_any_model_matches_the_plain_loop(data):
    def pick(*values):
        return data.draw(st.sampled_from(values))

    model = Maintenance(
        ages=data.draw(st.lists(st.integers(0, 40), min_size=1, max_size=5)),
        spare_years=[range(60)] * pick(0, 1, 3),
        shape=pick(0.7, 1, 3, 7),
        scale=pick(8, 35, 200),
        stock=pick(0, 1, 3),
        delay=pick(0, 1, 12),
        discount_rate=pick(0, 0.05),
    )
    check_against_the_plain_loop(model, [data.draw(st.integers(0, 65)) for _ in model.inputs], n=12)


def one_unit(age):
    costs = Maintenance.Costs(part=0, preventive=0, corrective=5, outage=0)
    return Maintenance(ages=[age], spare_years=[], shape=3, scale=40, delay=0, costs=costs)


@pytest.mark.parametrize(("age", "expected"), [(0, 1.152436), (10, 1.905999)])
def test_running_to_failure_costs_what_renewal_theory_says(age, expected):
    """The expected values are those of RTE's relife 3.0.0."""
    model, n = one_unit(age), 400_000
    cost = reference_cost(model._rules, draw_lives(model, n))
    assert cost.mean().item() == pytest.approx(expected, abs=4 * cost.std().item() / n**0.5)


def test_a_free_renewal_now_is_worth_the_difference_of_those_costs():
    npv = one_unit(10)([0], 400_000, 0)
    assert npv.mean() == pytest.approx(1.905999 - 1.152436, abs=4 * stats.sem(npv))
    assert len(np.unique(npv)) > 0.99 * len(npv)  # chunks do not repeat one another


def test_lives_are_weibull_given_the_initial_age():
    lives, law = draw_lives(maintenance, 5000), stats.weibull_min(7, scale=35)
    ages = np.array(maintenance.ages)
    survival = law.sf(lives.remaining.numpy() + ages) / law.sf(ages)
    assert stats.kstest(survival.ravel(), "uniform").pvalue > 0.01
    lives.reach(8 * lives.slots - 1)
    new = lives.of(torch.arange(7 * lives.slots, 8 * lives.slots))
    assert stats.kstest(new.numpy(), law.cdf).pvalue > 0.01


@pytest.mark.parametrize("stock", [0, 1])
def test_a_plan_beyond_the_horizon_is_worth_nothing(stock):
    assert np.abs(replace(maintenance, stock=stock)([60, 70, 80, 90, 60], 500, 0)).max() < 1e-9


def test_common_random_numbers_hold_in_every_chunk():
    # The early replacement makes the first chunk draw more generations than the other plan does.
    model = Maintenance(ages=[0] * 4, shape=1, scale=30)
    first, second = (model([year, 70, 70, 70, 70], 17_000, 0)[-500:] for year in (59.99, 70))
    assert np.median(np.abs(first - second)) == pytest.approx(130 * math.exp(-3), rel=0.01)


def test_inputs():
    years = {f"x{i}": range(41, 51) for i in (1, 2, 3, 4)}
    assert maintenance.inputs == {**years, "x5": range(11, 21)}
    assert math.prod(map(len, fleet.inputs.values())) == 10**12
    custom = Maintenance(ages=[3], replacement_years=[20, 22.5], spare_years=[])
    assert custom.inputs == {"x1": [20, 22.5]}


def test_every_date_matters_and_the_best_median_is_inside_the_grid():
    def median(x):
        return np.median(maintenance(x, 40_000, 2))

    best = median(BEST_MEDIAN)
    for i, axis in enumerate(maintenance.inputs.values()):
        ends = [median([*BEST_MEDIAN[:i], axis[end], *BEST_MEDIAN[i + 1 :]]) for end in (0, -1)]
        assert max(ends) < best
        assert min(ends) < best - 1


def test_the_best_median_is_not_the_safest_plan():
    bold, safe = (maintenance(x, 200_000, 2) for x in (BEST_MEDIAN, BEST_TAIL))
    assert np.median(bold) > np.median(safe) + 1
    assert np.quantile(safe, 0.05) > np.quantile(bold, 0.05) + 1
    assert (safe < 0).mean() < 0.1 < (bold < 0).mean()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ages": []}, "ages is"),
        ({"ages": [3, -1]}, "none negative"),
        ({"ages": [4000], "shape": 200}, "lives to"),
        ({"replacement_years": range(0)}, "replacement_years is"),
        ({"spare_years": range(11, 21)}, r"such as \[range"),
        ({"spare_years": [11, 12]}, r"spare_years\[0\] is 11"),
        ({"shape": 0}, "shape is 0"),
        ({"scale": 1e-3}, "at most 1000 scales"),
        ({"stock": 1.5}, "stock is 1.5"),
        ({"delay": -1}, "delay is -1"),
        ({"horizon": math.inf}, "horizon is inf"),
        ({"discount_rate": "5%"}, "discount_rate is '5%'"),
        ({"costs": {"part": 1}}, "Maintenance.Costs"),
        ({"device": "cuda:99"}, "CUDA devices"),
    ],
)
def test_bad_parameters_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Maintenance(**changes)


def test_negative_costs_and_dates_are_refused():
    with pytest.raises(InputError, match=r"costs\.outage is -1"):
        Maintenance.Costs(outage=-1)
    with pytest.raises(InputError, match="x5 is -2"):
        maintenance([45, 45, 45, 45, -2], 10, 0)


def test_a_round_leaves_no_tensor_on_the_cpu(monkeypatch):
    # Fake tensors carry no values, so the loop's own test for going on cannot run on them.
    rand = torch.rand
    monkeypatch.setattr(torch, "rand", lambda *size, generator, **rest: rand(*size, **rest))
    model = replace(maintenance, stock=1)
    with FakeTensorMode():
        source = SimpleNamespace(device=torch.device("cuda:0"))
        lives = Lives(model.ages, model.shape, model.scale, 7, source)
        lives.reach(6 * lives.slots)
        plan = Strategy(model._rules, lives, [45.0] * 4, [15.0])
        year, unit = plan.failure.min(dim=1)
        plan.repair(year, unit, *plan.locate(unit))
    assert (plan.cost.device.type, plan.cost.shape) == ("cuda", (7,))


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_cuda_draws_follow_the_same_law():
    on_gpu = replace(maintenance, device="cuda")(BEST_MEDIAN, 50_000, 0)
    assert stats.ks_2samp(on_gpu, maintenance(BEST_MEDIAN, 50_000, 1)).pvalue > 1e-3
