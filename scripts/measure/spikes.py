#!/usr/bin/env python3
"""How far apart the chains stay on real tables with spikes, and how well they predict held-out rows.

It uses public names alone, so an earlier checkout can run it too: put that on PYTHONPATH. Screening and main effects
are off. An earlier checkout also lacks the learned prior of the intercepts, so --no-bin-spikes isolates the form.
"""

import argparse
import inspect
import warnings

import numpy as np
from bench import tables

import torchslice as ts

HELD = 2000
OPTIONS = {"chains": 4, "warmup": 300, "draws": 200, "keep": 25}
TABLES = {
    "Ecdat/HI": ("whi", ["wght"], ["whrswk", "husby"]),
    "causaldata/cps_mixtape": ("marr", ["data_id", "treat"], ["educ", "re74", "re75", "re78"]),
    "modeldata/credit_data": ("Status", [], ["Time", "Expenses", "Assets", "Debt", "Amount"]),
    "modeldata/mlc_churn": ("churn", [], ["number_vmail_messages"]),
    "Ecdat/MedExp": ("physlim", [], ["med", "lpi", "fmde", "educdec"]),
    "DAAG/spam7": ("yesno", [], ["dollar", "bang", "money", "n000", "make"]),
}
"""The outcome, the columns that are left out, and those with a spike."""


def measure(name, seed, rows, choices):
    outcome, unused, spiky = TABLES[name]
    frame = tables.example(name).drop(columns=["rownames", *unused], errors="ignore")
    frame = frame.sample(frac=1, random_state=seed).reset_index(drop=True)
    training, held = frame[:rows], frame[rows : rows + HELD]
    known = inspect.signature(ts.Model.infer).parameters
    model = ts.Model.infer(training, outcome=outcome, **{key: value for key, value in choices.items() if key in known})
    posterior = ts.fit(model, training, seed=seed, progress=False, **OPTIONS)
    chains = posterior.trace["log_likelihood"].double().mean(1)
    covariates, blank = held.drop(columns=outcome), dict.fromkeys(frame.columns.difference([*spiky, outcome]), np.nan)
    of_covariates = posterior.log_density(covariates)
    hidden = posterior.impute(covariates.assign(**{spiky[0]: np.nan}))[spiky[0]]
    return {
        "table": name,
        "seed": seed,
        "sd of the chains": f"{chains.std():.0f}",
        "log loss": f"{(of_covariates - posterior.log_density(held)).mean():.4f}",
        # A density on a spike and a probability of it cannot be compared, so the columns with spikes are given.
        "other columns": f"{(of_covariates - posterior.log_density(covariates.assign(**blank))).mean():.3f}",
        "imputation R²": f"{1 - (hidden - held[spiky[0]]).pow(2).mean() / held[spiky[0]].var():.3f}",
        "clusters": f"{posterior.trace['clusters'].double().mean():.0f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", choices=TABLES, default=list(TABLES))
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1])
    parser.add_argument("--rows", type=int, default=3000, help="for training")
    parser.add_argument("--no-bin-spikes", action="store_true", help="keep every continuous column Gaussian")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    choices = {"screen": False, "main_effects": False, "bin_spikes": not given.no_bin_spikes}
    results = [measure(name, seed, given.rows, choices) for name in given.tables for seed in given.seeds]
    tables.show("The sd of the chains' mean log likelihoods, and predictions of held-out rows, in nats", results)


if __name__ == "__main__":
    main()
