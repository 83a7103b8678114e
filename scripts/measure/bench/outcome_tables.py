"""Real tables with an outcome, each as a user would hand it to `Model.infer`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bench import tables

MAX_ROWS, TRAINING_SHARE = 8000, 0.7


@dataclass(frozen=True)
class Case:
    load: Callable[[], pd.DataFrame]
    outcome: str
    kind: str = "binary"
    event: str | None = None

    def split(self, seed):
        """The training rows and the held-out ones."""
        frame = self.load().dropna(subset=self.outcome)
        if self.kind == "binary":
            frame[self.outcome] = (frame[self.outcome] == frame[self.outcome].value_counts().idxmin()).astype(int)
        frame = frame.iloc[np.random.default_rng(seed).permutation(len(frame))[:MAX_ROWS]].reset_index(drop=True)
        cut = int(TRAINING_SHARE * len(frame))
        return frame[:cut], frame[cut:]

    def covariates(self, frame):
        return frame.drop(columns=[self.outcome, *([self.event] if self.event else [])])


def example(name, *dropped):
    return lambda: tables.example(name).drop(columns=["rownames", *dropped], errors="ignore")


def houses():
    frame = example("modeldata/ames")()
    return frame.assign(Sale_Price=np.log(frame.Sale_Price))


def cases(nhanes_path):
    def nhanes():
        frame = pd.read_csv(nhanes_path, keep_default_na=False, na_values=[""])
        return frame.drop(columns=["DaysPhysHlthBad", "Depressed", "Poverty"])

    return {
        "attrition": Case(example("modeldata/attrition"), "Attrition"),
        "mlc_churn": Case(example("modeldata/mlc_churn"), "churn"),
        **({"NHANES": Case(nhanes, "Diabetes")} if nhanes_path else {}),
        "nhefs": Case(example("causaldata/nhefs_complete", "seqn", "yrdth", "modth", "dadth"), "death"),
        "lending_club": Case(example("modeldata/lending_club"), "Class"),
        "Caravan": Case(example("ISLR/Caravan"), "Purchase"),
        "grants": Case(example("modeldata/grants_other"), "class"),
        "NMES1988": Case(example("AER/NMES1988"), "visits", "count"),
        "ames": Case(houses, "Sale_Price", "continuous"),
        "rotterdam": Case(example("survival/rotterdam", "pid", "rtime", "recur"), "dtime", "survival", "death"),
        "hpc_data": Case(example("modeldata/hpc_data"), "class", "classes"),
    }
