"""The checks that every network, objective, element and method must pass together. The catalogues list ours."""

import functools
import itertools

import numpy as np
import pytest
import torch
from conftest import small
from models import Coupling, Lossy, Plain, Reversing, SignAscent, ZeroForcing

from zosga_torch import Scenario, simulate
from zosga_torch.channel.streams import Purpose
from zosga_torch.compute import Compute
from zosga_torch.scenario.composing import named_tree
from zosga_torch.scenario.parsing import parse
from zosga_torch.scenario.scenario import source_of
from zosga_torch.scenario.settings import CHOICES
from zosga_torch.simulation.plan import RunPlan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

UNEQUAL = {"weights": [1, 2.5], "noise_dbm": [-80, -83]}
STEADY = {"rician_db": 20, "ap_user": {"exponent": 4, "rician_db": 20}}  # so that a few draws show a gain
NEAR = {"user_drop": {"count": 2}, "irs_user": {"correlation": [0, 0.5]}, **STEADY, **UNEQUAL}
TWO_APS = {"irs_shape": [1, 2], "antennas": 2, "reference_gain_db": -15, **NEAR}
WIDE = {"subcarriers": 2, "delay_spread_ns": 30, "shared_power": True}
BOUNCING = {"blocked": False, "reference_gain_db": 0}
NETWORKS = {
    "one_irs": lambda: Scenario.load("one_irs", irs_shape=[2, 2], antennas=4, **NEAR),
    "two antennas": lambda: Scenario.load("one_irs", irs_shape=[2, 2], antennas=4, user_antennas=2, **NEAR),
    "shared budget": lambda: Scenario.load("two_aps", **TWO_APS),
    "cells": lambda: Scenario.load("two_aps", shared_budget=False, serving="nearest", **TWO_APS),
    "wideband": lambda: Scenario.load("two_aps", shared_budget=False, **WIDE, **TWO_APS),
    "sides": lambda: Scenario.load("one_irs", irs_shape=[2, 2], antennas=4, user_sides=["back", "front"], **NEAR),
    "bounces": lambda: Scenario.load("two_irs", irs_shape=[1, 2], antennas=4, irs_irs=BOUNCING, **NEAR),
    "recorded": lambda: Scenario.from_links(*recording(), **UNEQUAL),
    "custom": lambda: Scenario.load(Plain, **UNEQUAL),
    "linear box": lambda: Scenario.load(Reversing, user_antennas=2),
    "coupled": lambda: Scenario.load(Coupling, **UNEQUAL),
}
USERS = {
    "objective": {"ZeroForcing": ZeroForcing},
    "surface": {"Lossy": Lossy},
    "method": {"SignAscent": SignAscent, "adaptive_fit": "response_fit"},
}
NAMES = {group: [*CHOICES[group], *USERS[group]] for group in USERS}
EVERY = list(itertools.product(NETWORKS, *NAMES.values()))
FAIR = [name for name, entry in CHOICES["objective"].items() if entry.utility]
QUICK_OPTIONS = {
    "zosga": {"decay": 0.95},
    "tts_ssco": {"samples": 1},
    "instantaneous": {"rounds": 2},
    "adaptive_fit": {"adaptive": True},
    "discrete": {"bits": 2},
    "connected": {"group": 2},
    "active": {"gain_db": 3},
}


UNPLACED = {("star", "coupled"), ("star", "bounces"), ("active", "bounces")}
NOT_FOR_TARGETS = ("two antennas", "cells", "wideband", "linear box")
UNSERVED = {"ZeroForcing": ("cells", "wideband"), "min_power": NOT_FOR_TARGETS, "max_min_sinr": NOT_FOR_TARGETS}


def recording():
    channel = Scenario.load(Plain).channel(1)
    return map(torch.cat, zip(*[channel.draw(step) for step in range(40)], strict=True))


@functools.cache
def network(name):
    return NETWORKS[name]()


def settings_of(*names):
    chosen = {
        group: {"name": USERS[group].get(name, name)} | QUICK_OPTIONS.get(name, {})
        for group, name in zip(USERS, names, strict=True)
    }
    return chosen | {"precision": "double", "wmmse": {} if names[0] in USERS["objective"] else {"iterations": 3}}


def plan_of(name, *names, backend="torch"):
    source = source_of(network(name))
    settings = parse(named_tree(settings_of(*names)) | {"scenario": source.tree})
    return RunPlan(settings, source, None, Compute(torch.float64, torch.device("cpu"), backend))


def refuser(name, objective, element, method):
    """The name in the refusal, if the manual says that these do not go together."""
    if (element in ("connected", "active") and name in ("linear box", "coupled")) or (element, name) in UNPLACED:
        return f"surface={element}"
    sets_phases, fits = method == "tts_ssco", method in ("response_fit", "adaptive_fit")
    is_unserved = name in UNSERVED.get(objective, ())
    if (
        (element in ("varactor", "star", "connected") and (sets_phases or fits))
        or (sets_phases and element == "Lossy")
        or (name == "coupled" and fits)
    ):
        return ("response_fit" if fits else method) + f"|{objective}" * is_unserved
    return objective if is_unserved else None


SERVED = [each for each in EVERY if not refuser(*each) and each[2:] != ("discrete", "SignAscent")]


def covering(combinations, together=1):
    """A few, among which any so many choices occur together."""
    parts = [set(itertools.combinations(enumerate(each), together)) for each in combinations]
    missing, order = set().union(*parts), np.random.RandomState(0)
    while missing:
        best = max(order.permutation(len(parts)), key=lambda i: len(missing & parts[i]))
        missing -= parts[best]
        yield combinations[best]


def one_for_each_condition():
    """One refused combination for each pair of choices that never go together."""
    served = {pair for each in EVERY if not refuser(*each) for pair in itertools.combinations(enumerate(each), 2)}
    clashes = {}
    for each in EVERY:
        pairs = set(itertools.combinations(enumerate(each), 2)) - served
        if len(pairs) == 1:
            clashes.setdefault(pairs.pop(), each)
    return list(clashes.values())


REFUSED = one_for_each_condition()


def cases(combinations):
    """Every pair of choices meets. Without --combinations, every choice occurs."""
    pairs = list(covering(combinations, 2))
    few = set(covering(pairs))
    return [pytest.param(c, id=" ".join(c), marks=() if c in few else pytest.mark.combinations) for c in pairs]


@pytest.mark.parametrize("names", REFUSED, ids=" ".join)
def test_what_cannot_serve_is_refused_by_name(names):
    with pytest.raises(ValueError, match=refuser(*names)):
        small(network(names[0]), **settings_of(*names[1:]))


@pytest.mark.filterwarnings("ignore:user . is all but out of reach")  # a scheduler of two draws has not settled
@pytest.mark.parametrize("names", cases(SERVED))
@pytest.mark.sampled(15)
def test_it_gains_and_gives_the_same_on_torch_in_shards_and_after_a_resume(names, tmp_path, monkeypatch):
    monkeypatch.setattr("zosga_torch.simulation.evaluation.SETTLING_DRAWS", 2)
    run, method = functools.partial(small, network(names[0]), simulations=8, **settings_of(*names[1:])), names[-1]
    whole = run(steps=3, evaluation_draws=1)
    run(steps=2, evaluation_draws=1, shards=2, shard=1, chunk=3, backend="torch", folder=tmp_path)
    again = {group: choice for group, choice in settings_of(*names[1:]).items() if group in USERS}
    resumed = simulate(network(names[0]), resume=tmp_path, steps=3, progress=False, **again)
    torch.testing.assert_close(resumed.coefficients, whole.coefficients[4:], equal_nan=True)
    torch.testing.assert_close(resumed.user_rates, whole.user_rates[4:])

    monkeypatch.setattr("zosga_torch.simulation.evaluation.SETTLING_DRAWS", 40)
    steps = 1 if method in ("random", "no_irs", "instantaneous") else 80
    simulations = 1000 if method == "no_irs" else 8  # a random surface helps only on average
    gain = run(steps=steps, simulations=simulations, evaluation_draws=8, log_every=80).gain.mean
    assert gain == 0 if method == "random" else gain < 0 if method == "no_irs" else gain > 0


def value_at_fixed_precoder(h, precoder, source):
    beams = precoder if source.user_antennas > 1 else precoder.mT[..., None]
    if h.ndim == 4:
        return value_at_fixed_precoder(h.flatten(0, 1), precoder.flatten(0, 1), source).view(len(h), -1).mean(1)
    received = h.unflatten(1, (source.users, -1))[:, :, None] @ beams[:, None]
    parts, value = received @ received.mH, 0
    for k, (noise, weight) in enumerate(zip(source.noise, source.weights, strict=True)):
        total = parts[:, k].sum(1) / noise + torch.eye(source.user_antennas)
        value = value + weight * (total.det().real / (total - parts[:, k, k] / noise).det().real).log2()
    return value


@pytest.mark.parametrize(
    "names", [each for each in SERVED if each[2:] == ("unit", "first_order") and each[1] not in FAIR], ids=" ".join
)
@pytest.mark.sampled(9)
def test_d_and_the_gradient_in_c_are_autograds(names, backend):
    plan = plan_of(*names, backend=backend)
    parts, source = plan.parts(range(3)), plan.source
    realization, c = parts.network.realize(Purpose.LEARNING, 0), parts.network.start_coefficients
    precoding = parts.objective.solve(parts.network.effective(realization, c[None])[0], parts.downlink)
    leaf = c.clone().requires_grad_()
    links = parts.network.channel.draw(0)
    h = torch.where(
        torch.tensor(source.surroundings(parts.streams).is_behind)[:, None], links.direct, links.effective(leaf)
    )
    if names[1] == "ZeroForcing":
        power, noise, weights = (
            torch.tensor(x, dtype=torch.float64) for x in (source.power, source.noise, source.weights)
        )
        value = ZeroForcing().rates(h, power, noise, weights) @ weights
    else:
        value = value_at_fixed_precoder(h, precoding.precoder, source)
    twice_d, twice_g = torch.autograd.grad(value.sum(), (h, leaf))
    torch.testing.assert_close(precoding.sum_rate, value.detach())
    torch.testing.assert_close(2 * precoding.d, twice_d, rtol=1e-6, atol=1e-3)
    torch.testing.assert_close(2 * parts.network.gradient(realization, c, precoding.d), twice_g)
