"""Flags, keys and stored settings follow from the registry and the fields of its classes."""

import dataclasses

import pytest

import torchslice as ts
from torchslice.model.registry import BLOCKS, FAMILIES, PROCESSES, classes
from torchslice.model.serialization import argument_name
from torchslice.run.config import read_config, write_settings
from torchslice.run.model_settings import implied_name, model_of_settings, settings_of_model
from torchslice.run.settings import SETTINGS, Setting


@pytest.mark.parametrize("registry", [BLOCKS, FAMILIES, PROCESSES], ids=["blocks", "families", "processes"])
def test_each_class_is_exported_and_each_field_has_a_key(registry):
    for name, kind in classes(registry).items():
        assert getattr(ts.outcomes if registry is FAMILIES else ts, kind.__name__) is kind
        fields = set(map(argument_name, dataclasses.fields(kind))) - {"column", "columns"}
        assert {field for field in fields if field not in SETTINGS and f"{name}_{field}" not in SETTINGS} == set()


def test_each_exported_family_is_registered():
    assert {kind.__name__ for kind in classes(FAMILIES).values()} == set(ts.outcomes.__all__) - {"Family"}


def test_a_new_block_and_its_new_field_need_only_their_lines(monkeypatch, tmp_path):
    @dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
    class Tapered(ts.Gaussian):
        taper: float = 1.0

    plain = ts.Model(ts.Categorical("c"), ts.Gaussian("g"))
    before = settings_of_model(plain)
    monkeypatch.setitem(BLOCKS, "tapered", "model.registry:Tapered")
    monkeypatch.setattr("torchslice.model.registry.Tapered", Tapered, raising=False)
    monkeypatch.setitem(SETTINGS, "tapered", Setting("columns", ""))
    monkeypatch.setitem(SETTINGS, "tapered_prior", Setting("text", ""))
    monkeypatch.setitem(SETTINGS, "taper", Setting("number", ""))
    assert settings_of_model(plain) == before
    assert "taper" not in settings_of_model(ts.Model(Tapered("t")))
    model = ts.Model(ts.Categorical("c"), Tapered("t", taper=0.5, prior="learned"))
    (tmp_path / "config.yaml").write_text(write_settings(settings_of_model(model)))
    assert repr(model_of_settings(read_config(tmp_path / "config.yaml"))) == repr(model)
    with pytest.raises(ts.InputError, match="taper is given, but there is no tapered column"):
        model_of_settings({"gaussian": ["g"], "taper": 0.5})


def test_blocks_that_differ_in_a_shared_key_are_written_as_text():
    model = ts.Model(ts.Categorical("c", select=True), ts.Gaussian("g"))
    settings = settings_of_model(model)
    assert settings["blocks"][1] == "Gaussian(columns=['g'], diagonal=False, prior=None, select=False)"
    assert repr(model_of_settings(settings)) == repr(model)


@pytest.mark.parametrize(
    ("keys", "family"),
    [
        ("positive", "bernoulli"),
        ("positive event", "weibull"),
        ("exposure", "poisson"),
        ("exposure dispersion", "negative_binomial"),
        ("scale", "normal"),
        ("scale quantile", "quantile"),
        ("extra_variation discount", None),
    ],
)
def test_the_keys_that_are_given_imply_a_family(keys, family):
    assert implied_name(dict.fromkeys(keys.split(), 1), FAMILIES) == family


def test_a_field_without_a_default_is_asked_for():
    with pytest.raises(ts.InputError, match="The family binomial needs trials: a column or a number"):
        model_of_settings({"outcome": "y", "family": "binomial"})
