"""A program that infers its model again still opens what it stored when `Model.infer` chose otherwise."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchslice as ts

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(120, 7))).add_prefix("m").assign(job=RNG.choice(list("abc"), 120))
TABLE = TABLE.assign(pay=np.exp(1.5 * RNG.normal(size=120)), y=1 * (3 * TABLE.m0 + RNG.logistic(size=120) > 0))
REFUSAL = "not the .*model|saved state has"


class Coin(ts.outcomes.Bernoulli):
    """A run with a family of the user's own opens only when it is given its model."""


def before(family):
    return ts.Model(*ts.Model.infer(TABLE, exclude="y").blocks, outcome=family)


@pytest.mark.slow
def test_a_run_resumes_under_the_model_that_it_began_with(tmp_path):
    first = ts.fit(before(Coin("y")), TABLE, chains=2, warmup=4, draws=4, out=tmp_path / "run")
    model = ts.Model.infer(TABLE, outcome=Coin("y"))
    assert not all(block.active for block in model.blocks)
    with pytest.warns(ts.DataWarning, match="The stored one is used"):
        again = ts.resume(tmp_path / "run", model=model, data=TABLE)
    assert repr(again.model) == repr(first.model) and torch.equal(again.predict(TABLE).mean, first.predict(TABLE).mean)
    for other in (
        ts.Model.infer(TABLE, outcome=Coin("y"), exclude="m3"),
        ts.Model.infer(TABLE, outcome=Coin("y", theta=0.0)),
        ts.Model(*model.blocks, outcome=model.outcome),
    ):
        with pytest.raises(ts.InputError, match=REFUSAL):
            ts.load(tmp_path / "run", model=other)


def test_a_sampler_continues_under_the_model_of_its_saved_state():
    first = ts.Sampler(before(ts.outcomes.Bernoulli("y")), TABLE, chains=2)
    first.step()
    saved, again = first.state_dict(), ts.Sampler(ts.Model.infer(TABLE, outcome="y"), TABLE, chains=2)
    with pytest.raises(ts.InputError, match=REFUSAL):
        ts.Sampler(ts.Model.infer(TABLE, outcome="y", exclude="m3"), TABLE, chains=2).load_state_dict(saved)
    with pytest.warns(ts.DataWarning, match="The stored one is used"):
        again.load_state_dict(saved)
    assert torch.equal(again.step()["log_likelihood"], first.step()["log_likelihood"])
