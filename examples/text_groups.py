"""Find the groups in some texts, and look at them in TensorBoard's projector.

    pip install "torchslice[texts]"
    python examples/text_groups.py requests.txt --out runs/requests
    tensorboard --logdir runs/requests

The file has one text a line. Without one, the example makes up search queries. The encoder, about 90 MB,
is downloaded from Hugging Face the first time.
"""

import argparse
import itertools
from pathlib import Path

import torch
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter
from transformers import AutoModel, AutoTokenizer

import torchslice as ts

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


@torch.inference_mode()
def embed(texts, name=ENCODER):
    """`[texts, dimensions]`: the mean of each text's token vectors, scaled to length 1."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    tokenizer, encoder = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name).to(device).eval()

    def tokenize(batch):
        return tokenizer(batch, padding=True, truncation=True, max_length=256, return_tensors="pt")

    sums = []
    for batch in DataLoader(texts, batch_size=64, collate_fn=tokenize):
        tokens = encoder(**batch.to(device)).last_hidden_state
        sums.append((tokens * batch["attention_mask"][..., None]).sum(1))
    return torch.nn.functional.normalize(torch.cat(sums), dim=1).cpu()


def find_groups(texts, out, encoder=ENCODER, **options):
    """Each text's group. The run, its report and TensorBoard's files go to the folder `out`."""
    embeddings = embed(texts, encoder)
    data = {"embedding": embeddings, "text": texts}
    model = ts.Model.infer(data, exclude="text")  # a Gaussian block in the leading principal components
    posterior = ts.fit(model, data, out=out, **options)
    groups = posterior.groups()

    for group in groups.unique():
        rows = (groups == group).nonzero()[:, 0]
        typical = rows[(embeddings[rows] @ embeddings[rows].mean(0)).argsort(descending=True)[:3]]
        print(f"Group {group}, {len(rows):,} texts:", *(texts[row] for row in typical), sep="\n    ")

    # The projector reads a line of tab-separated values for each point. Colour the points by their group.
    lines = [[f"group {group}", " ".join(text.split())] for group, text in zip(groups.tolist(), texts, strict=True)]
    with SummaryWriter(Path(out) / "tensorboard" / "projector") as writer:
        writer.add_embedding(embeddings, lines, metadata_header=["group", "text"], tag="texts")
    return groups


def made_up_queries():
    """Fifty-six search queries on each of five topics, one topic after another."""
    topics = [
        "rain forecast wind frost sunshine storm temperature clouds",
        "guitar album concert melody singer piano jazz lyrics",
        "recipe oven garlic pasta baking sauce dinner soup",
        "loan savings interest mortgage bank credit tax pension",
        "goal referee league striker football stadium penalty coach",
    ]
    return [" ".join(words) for topic in topics for words in itertools.combinations(topic.split(), 3)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--out", default="runs/texts")
    parser.add_argument("--encoder", default=ENCODER, help="a name on Hugging Face, or a folder")
    given = parser.parse_args()
    texts = given.file.read_text(encoding="utf-8").splitlines() if given.file else made_up_queries()
    distinct = list(dict.fromkeys(filter(None, map(str.strip, texts))))  # copies of a text would form a cluster
    find_groups(distinct, given.out, given.encoder)
    print(f"The report is {Path(given.out) / 'report.html'}. For the projector: tensorboard --logdir {given.out}")
