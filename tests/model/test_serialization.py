"""Priors as text."""

import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchslice as ts
from torchslice.model.serialization import CODE, parse, serialize


@pytest.mark.parametrize("text", ["Gamma(2, 1)", " Gamma(2.0, rate=1e0) ", "dist.Gamma(concentration=2, rate=+1)"])
def test_spellings_of_one_prior(text):
    prior = parse(text, "alpha")
    assert isinstance(prior, dist.Gamma) and (prior.concentration, prior.rate) == (2, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Gama(2, 1)", "Did you mean 'Gamma'"),
        ("Gamma(2)", r"takes \(concentration, rate\)"),
        ("Gamma(-1, 1)", "cannot take these values"),
        ("Normal(0, 1e999)", "finite"),
        ("Gamma(2, 1", "cannot read"),
        ("__import__('os').getcwd()", "cannot read"),
        ("open('x')", "no prior 'open'"),
        ("9**9**9", "cannot read"),
        ("[" * 5000, "cannot read"),
    ],
)
def test_bad_text_is_named_and_never_run(text, message):
    with pytest.raises(ts.InputError, match=f"^alpha: .*{message}"):
        parse(text, "alpha")


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([dist.Gamma, dist.Beta, dist.Normal, dist.LogNormal, dist.Weibull, dist.InverseGamma]),
    st.floats(1e-3, 1e3),
    st.floats(1e-3, 1e3),
)
def test_a_prior_reads_back_as_itself(kind, first, second):
    prior, point = kind(*torch.tensor([first, second], dtype=torch.float64)), torch.tensor(0.4, dtype=torch.float64)
    assert parse(serialize(prior), "prior").log_prob(point) == prior.log_prob(point)


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(
    st.lists(
        st.sampled_from(
            [
                "Gamma",
                "Wishart",
                "Gaussian",
                "MeanPrecision",
                "(",
                ")",
                "[",
                "]",
                "{",
                "}",
                ":",
                ",",
                "1",
                "-",
                "'a'",
                "=",
                "*",
                "rate",
                "None",
            ]
        ),
        max_size=9,
    )
)
def test_any_text_gives_a_value_or_a_message(words):
    try:
        value = parse("".join(words), "prior")
    except ts.InputError as error:
        assert str(error).startswith("prior: ")
    else:
        assert serialize(parse(serialize(value), "prior")) == serialize(value)


def test_what_has_no_spelling_is_marked_as_code():
    assert serialize(dist.TransformedDistribution(dist.Normal(0.0, 1.0), [dist.transforms.ExpTransform()])) == CODE
