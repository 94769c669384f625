"""Finds the largest number that fits, in few trials."""

from collections.abc import Callable


def search(fits: Callable[[int], bool], guess: int | None, low: int, high: int) -> int:
    """The largest in [low, high], or low - 1. Two trials are enough if the guess is right. Without one it bisects."""
    good, bad, stride = low - 1, high + 1, 1
    value = (good + bad) // 2 if guess is None else min(max(guess, low), high)
    while bad - good > 1:
        good, bad = (value, bad) if fits(value) else (good, value)
        if guess is not None and bad > high:
            value = min(good + stride, high)
        elif guess is not None and good < low:
            value = max(bad - stride, low)
        else:
            value = (good + bad) // 2
        stride *= 2
    return good
