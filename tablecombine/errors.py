"""The errors that users see, and the helpers that word them."""

from collections.abc import Iterable
from numbers import Integral


class InputError(ValueError):
    """Bad input. The message names the file, place and cause; commands exit with status 2."""


class ConvergenceError(RuntimeError):
    """A fit that did not converge was asked for a result; commands exit with status 3."""


class ConvergenceWarning(RuntimeWarning):
    """`Analysis.fit` returned a fit that did not converge."""


def require_whole(least: int, **arguments: object) -> None:
    """Refuse any of these arguments that is not a whole number of at least `least`."""
    for name, value in arguments.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def suggest(word: str, options: Iterable[str]) -> str:
    """A sentence, with a leading space, that names the nearest valid option or lists a few."""
    import difflib

    by_folded = {str(option).casefold(): str(option) for option in options}
    if not by_folded:
        return ""
    close = difflib.get_close_matches(str(word).casefold()[:200], by_folded, n=1, cutoff=0.6)
    if close:
        return f" Did you mean {by_folded[close[0]]!r}?"
    return f" Choose from {listing(by_folded.values())}."


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, comma-separated, and how many more there are."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
