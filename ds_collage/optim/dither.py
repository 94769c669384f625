"""The thresholds at which the compact modes round up: fractions of 32 bits, from the step and the element's index.

They advance by irrational strides, so one element's thresholds fill [0, 1) evenly, and its rounding errors cancel
sooner than with independent random numbers.
"""

import hashlib

import torch
from torch import Tensor

_32_BITS = 0xFFFFFFFF
_ELEMENT_STRIDE = 0xC13FA9A9  # kElementStride in formats.h
_STEP_STRIDES = 0x9E3779B9, 0x6A09E667, 0xBB67AE85  # the fractions of the golden ratio, √2 and √3
# A gradient that swings with a stride's own period would be rounded the same way for ever. So the thresholds start
# anew from a random place after so many steps.
_STEPS_IN_A_RUN = 64


def rng_offset_for(*identity: object) -> int:
    """Returns where the random bits of a parameter or a step start. It is the same in every process."""
    return int.from_bytes(hashlib.blake2b(repr(identity).encode(), digest_size=4).digest(), "little")


def phases(step: int) -> list[int]:
    """Returns the first element's thresholds for the weight, for √v and for m / √v."""
    run = step // _STEPS_IN_A_RUN
    return [(step * stride + rng_offset_for(run, stride)) & _32_BITS for stride in _STEP_STRIDES]


def thresholds(first: int, like: Tensor, step: int) -> list[Tensor]:
    """Returns those three thresholds for consecutive elements from index `first` on."""
    places = torch.arange(like.numel(), device=like.device) * _ELEMENT_STRIDE + (first * _ELEMENT_STRIDE & _32_BITS)
    return [(places + phase) & _32_BITS for phase in phases(step)]
