"""What screening chose, in sentences."""

from torchslice.errors import some
from torchslice.schema import ScreeningSchema

_WHY_ALL = {
    "few": "they are few",
    "clustered": "a quick clustering of them all explains the outcome as well as a choice among them does",
    "all": "each bears on the outcome",
    "nothing": "none was found to bear on the outcome",
    "unscreened": "too few outcomes could be read to screen them",
}


def screening_in_words(screening: ScreeningSchema, switch: str = "screen=False") -> list[str]:
    """`switch` is how the reader turns screening off."""
    kept, sentences = screening["kept"], []
    if kept == "screened":
        active = [entry["columns"] for entry in screening["ranked"] if entry["active"]]
        names = [names[0] if len(names) == 1 else f"({some(names, 3)})" for names in active]
        sentences.append(
            f"Screening chose {len(names)} of {screening['variables']:,} variables to form the clusters, as they bear "
            f"most on the outcome: {', '.join(names)}. The rest are only described (change it with {switch})."
        )
    elif kept in _WHY_ALL:
        sentences.append(f"All the covariates form the clusters, because {_WHY_ALL[kept]}.")
    if binned := screening.get("binned"):
        sentences.append(
            "Binned, since on so many rows normal clusters are slow to settle (bin_spikes=False or --no-bin-spikes "
            f"keeps them Gaussian): {some(binned)}."
        )
    if screening["found"] is False and kept != "nothing":
        sentences.append("No covariate was found to bear on the outcome.")
    if screening["redundant"]:
        sentences.append(f"Passed over, as nearly functions of those chosen: {some(screening['redundant'])}.")
    if leaks := screening["leaks"]:
        sentences.append(
            f"Likely a leak: {some(leaks)}. {'Each' if len(leaks) > 1 else 'It'} all but determines the outcome alone. "
            "Exclude a column that is not known before the outcome is."
        )
    return sentences
