"""Deciding which of a column's two values marks the event, for binary outcomes and survival times."""

import re
import warnings
from collections.abc import Sequence

from torchslice.data.table import Table
from torchslice.data.values import Level, level_key
from torchslice.errors import DataWarning, InputError, listing
from torchslice.outcomes.levels import at_most_two_levels

EventLevels = list[Level | None]
"""The value that is no event, which is None if the column has only events, and then the value that is."""

_EVENT_WORDS = (
    "dead death deaths died dies deceased expired fatal killed event failed failure fail relapse relapsed recurred "
    "recurrence progressed progression uncensored case yes"
)
_NO_EVENT_WORDS = (
    "alive living live lived survived survive survives survivor surviving censored censor cens censoring control none"
)
_MEANINGS = dict.fromkeys(_EVENT_WORDS.split(), True) | dict.fromkeys(_NO_EVENT_WORDS.split(), False)
_NEGATIONS = {"no", "not", "non", "never", "without", "free", "absence"}
"""Each negates the rest of its phrase, as in "no evidence of recurrence" and "free of relapse"."""
_ABBREVIATIONS = {frozenset("ny"): "y", frozenset("ft"): "t"}
"""Letters are understood only in these pairs, since F alone may stand for either false or failed."""
_OPPOSITES: dict[object, Level] = {0: 1, 1: 0, "no": "yes", "yes": "no"}


def _words(text: str) -> list[str]:
    """The words of `1:DiseaseFree` are disease and free."""
    return [word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text)]


def _means_event(level: Level) -> bool | None:
    """Whether a value's words say that the event happened. None if they are unknown or contradict each other."""
    if not isinstance(level, str):
        return None
    words = _words(level)
    meanings = {
        _MEANINGS[word] != (not _NEGATIONS.isdisjoint(words[:at]) or words[at + 1 : at + 2] == ["free"])
        for at, word in enumerate(words)
        if word in _MEANINGS
    }
    if not meanings and words and (words[0] in _NEGATIONS or words[-1] == "free"):  # "no stroke", "disease free"
        return False
    return meanings.pop() if len(meanings) == 1 else None


def event_by_words(levels: Sequence[Level]) -> Level | None:
    """The one of two values that common words mark as the event, such as `Died` beside `Survived`, or else None."""
    if len(levels) != 2:
        return None
    if letter := _ABBREVIATIONS.get(frozenset(str(level).casefold() for level in levels)):
        return _find(levels, letter)
    first, second = map(_means_event, levels)
    if first == second:
        return None
    if None in (first, second):
        # One known word in a longer phrase, such as "alive with disease", does not tell what the other value means.
        words = _words(str(levels[first is None]))
        if len(words) > 1 and _NEGATIONS.isdisjoint(words):
            return None
    return levels[0] if first or second is False else levels[1]


def _find(levels: Sequence[Level], *wanted: Level) -> Level | None:
    return next((level for level in levels if level_key(level) in map(level_key, wanted)), None)


def _opposite(level: Level) -> Level | None:
    return _OPPOSITES.get(level.casefold() if isinstance(level, str) else level)


def _with_event(levels: list[Level], event: Level) -> EventLevels:
    return [next((level for level in levels if level != event), _opposite(event)), event]


def _as_asked(column: str, levels: list[Level], positive: Level) -> EventLevels:
    event = _find(levels, positive)
    if event is None and len(levels) == 2:
        raise InputError(f"positive is {positive!r}, but the values of column {column!r} are {listing(levels)}.")
    return _with_event(levels, positive if event is None else event)


def _without_events(levels: list[Level]) -> EventLevels:
    """The levels of a column that is empty, or whose one value is no event."""
    return _with_event(levels, (_opposite(levels[0]) if levels else None) or 1)


def binary_levels(table: Table, column: str, positive: Level | None) -> EventLevels:
    """The event is `positive`, or else 1, True or yes, or else the value that sorts last.

    Either value is a sound thing to model, and results name the one that was chosen. So words
    that suggest the other value bring a warning, and do not change the model.
    """
    levels = at_most_two_levels(table, column)
    if positive is not None:
        return _as_asked(column, levels, positive)
    if (event := _find(levels, 1, "yes")) is not None:
        return _with_event(levels, event)
    if len(levels) < 2:
        return _without_events(levels)
    event = max(levels, key=level_key)
    if (worded := event_by_words(levels)) not in (None, event):
        warnings.warn(
            f"Risks are the probability that {column} is {event!r}, because that value sorts last. For the "
            f"probability of {worded!r}, pass positive={worded!r} (--positive). Naming either value ends this warning.",
            DataWarning,
            stacklevel=2,
        )
    return _with_event(levels, event)


def survival_levels(table: Table, column: str, positive: Level | None) -> EventLevels:
    """The event is `positive`, or else what the usual codes and words say. Any other values are refused.

    Events and censored times enter the likelihood differently, so a wrong guess would spoil every result.
    """
    levels = at_most_two_levels(table, column)
    if positive is not None:
        return _as_asked(column, levels, positive)
    if (event := _event_by_code(levels)) is not None:
        if _means_event(column) is False:
            warnings.warn(
                f"Rows where {column} is {event!r} are taken as events, though the column's name suggests that they "
                "may be the censored ones. Say which value marks an event with positive= (--positive).",
                DataWarning,
                stacklevel=2,
            )
        return _with_event(levels, event)
    if (event := event_by_words(levels)) is not None:
        return _with_event(levels, event)
    if len(levels) == 1 and _means_event(levels[0]):
        return _with_event(levels, levels[0])
    if len(levels) < 2 and all(level == 0 or _means_event(level) is False for level in levels):
        return _without_events(levels)
    raise InputError(
        f"Column {column!r} holds {listing(levels)}, which does not say what is an event and what is a censored time. "
        "Name the value that marks an event with positive= (--positive)."
    )


def _event_by_code(levels: list[Level]) -> Level | None:
    """2 beside 1, as in R's `Surv`. Otherwise 1, True, yes or Y, or any positive number beside 0."""
    if set(levels) == {1, 2}:
        return 2
    if len(levels) == 2 and 0 in levels:
        return next((level for level in levels if not isinstance(level, str) and level > 0), None)
    abbreviated = frozenset(str(level).casefold() for level in levels) in _ABBREVIATIONS
    return event_by_words(levels) if abbreviated else _find(levels, 1, "yes")


def warn_if_inverted(column: str, levels: EventLevels) -> None:
    """Warn of a stored run that took the survivors for the events, as early releases could."""
    worded = event_by_words([level for level in levels if level is not None])
    if worded not in (None, levels[1]):
        warnings.warn(
            f"This run took {column} = {levels[1]!r} as the event, and it still does. If the event is {worded!r}, "
            f"its results are wrong: fit it again with positive={worded!r}.",
            DataWarning,
            stacklevel=2,
        )
