"""The example on texts, with the real encoder."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score, homogeneity_score

EXAMPLE = Path(__file__).parents[1] / "examples" / "text_groups.py"


@pytest.mark.slow
def test_the_texts_get_groups_and_reach_the_projector(tmp_path, capsys):
    transformers = pytest.importorskip("transformers", reason="the encoder needs the extra torchslice[texts]")
    example = runpy.run_path(str(EXAMPLE))
    try:
        transformers.AutoTokenizer.from_pretrained(example["ENCODER"])
        transformers.AutoModel.from_pretrained(example["ENCODER"])
    except Exception as error:  # the hub's clients fail with many kinds of error
        pytest.skip(f"{example['ENCODER']} cannot be downloaded here: {error}")
    texts, topics = example["made_up_queries"](), np.arange(280) // 56
    groups = example["find_groups"](texts, tmp_path, chains=2, warmup=60, draws=20)
    assert homogeneity_score(topics, groups) > 0.95 and adjusted_rand_score(topics, groups) > 0.6
    assert capsys.readouterr().out.count("Group ") == len(groups.unique())

    folder = tmp_path / "tensorboard" / "projector"
    assert "texts" in (folder / "projector_config.pbtxt").read_text()
    assert np.loadtxt(next(folder.rglob("tensors.tsv"))).shape == (280, 384)
    lines = pd.read_csv(next(folder.rglob("metadata.tsv")), sep="\t")
    assert lines.text.tolist() == texts and lines.group.tolist() == [f"group {group}" for group in groups.tolist()]
