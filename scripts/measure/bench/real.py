"""Real tables as a user would hand them to `Model.infer`: each loader gives a frame and any known classes."""

import pandas as pd
from sklearn import datasets
from sklearn.decomposition import PCA

from bench import tables

PENGUIN_SIZES = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]
OLIVE_ACIDS = ["palmitic", "palmitoleic", "stearic", "oleic", "linoleic", "linolenic", "arachidic", "eicosenoic"]
CRASH = ["dvcat", "seatbelt", "frontal", "abcat", "occRole", "sex", "ageOFocc", "yearVeh"]


def bundled(name):
    data = getattr(datasets, f"load_{name}")()
    return pd.DataFrame(data.data).add_prefix("x"), data.target


def digit_components():
    frame, classes = bundled("digits")
    return pd.DataFrame(PCA(30, random_state=0).fit_transform(frame)).add_prefix("x"), classes


def example(name, columns, classes=()):
    frame = tables.example(name).dropna(subset=[*columns, *classes])
    return frame[columns], frame.groupby(list(classes)).ngroup().to_numpy() if classes else None


SMALL = {
    "iris": lambda: bundled("iris"),
    "wine": lambda: bundled("wine"),
    "penguins": lambda: example("palmerpenguins/penguins", PENGUIN_SIZES, ["species"]),
    "crabs": lambda: example("MASS/crabs", ["FL", "RW", "CL", "CW", "BD"], ["sp", "sex"]),
    "olive oils": lambda: example("dslabs/olive", OLIVE_ACIDS, ["area"]),
    "breast cancer": lambda: bundled("breast_cancer"),
}
