"""The checks of `ds-collage doctor`."""

from typing import NamedTuple

CHECKS = ("kernel", "training", "races", "shared-gpu", "memory", "speed")


class Finding(NamedTuple):
    subject: str
    text: str
    healthy: bool = True


def verdict(subject: str, passed: bool, text: str) -> Finding:
    return Finding(subject, f"{'passed' if passed else 'FAILED'}: {text}", passed)
