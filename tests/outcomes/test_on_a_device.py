"""The families and options that add parameters run on the stand-in for CUDA, and resume to the same draws."""

import pytest

import torchslice as ts
from tests.test_cuda_standin import assert_runs_as_on_the_cpu, standin_loads  # noqa: F401
from torchslice import outcomes

MAP = ts.CAR("code", [(-5, 5), (5, 15), (15, 25), (-5, 15), (7, 8), (9, 9)])
FAMILIES = {
    "quantile": outcomes.Quantile("weight", 0.8, fixed_effects="sex", feedback=False),
    "negative binomial": outcomes.NegativeBinomial("visits", "age", spatial=MAP),
    "cluster shapes": outcomes.Weibull("age", event="ill", fixed_effects="sex", shared_shape=False, spatial=MAP),
    "extra variation": outcomes.Bernoulli("ill", fixed_effects="age", extra_variation=True),
    "counts on a map": outcomes.Poisson("visits", fixed_effects="age", spatial=MAP),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_fit_a_resume_and_the_results_are_those_of_the_cpu(name, tmp_path):
    model = ts.Model(ts.Categorical("colour", prior="learned"), outcome=FAMILIES[name])
    assert_runs_as_on_the_cpu(model, "anchored", tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("family", [outcomes.Bernoulli, outcomes.Categorical])
def test_so_are_those_of_learned_intercepts_and_main_effects(family, tmp_path):
    column = "ill" if family is outcomes.Bernoulli else "cases"
    outcome = family(column, fixed_effects="age", theta="learned", main_effects=True)
    model = ts.Model(ts.Categorical("colour"), ts.Gaussian("weight"), outcome=outcome)
    assert_runs_as_on_the_cpu(model, "anchored", tmp_path)
