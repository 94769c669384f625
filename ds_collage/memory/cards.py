"""Common GPUs: the memory that they offer to a program, which is less than the number on the box, and their kernels."""

import re
from typing import NamedTuple

from ds_collage._messages import unknown


class Card(NamedTuple):
    gib: float  # as torch reports it. It differs by a few tenths between drivers.
    # Assumed for each NCCL communicator. Users report 0.5 to 1.6 GB, and more the faster the links between the GPUs.
    communicator_bytes: int = 500_000_000
    before_ampere: bool = False  # so without bf16, FlashAttention, or any fused attention for grouped queries

    @property
    def bytes(self) -> int:
        return round(self.gib * 2**30)


_FAST_LINKS = 1_000_000_000
CARDS = {
    "T4": Card(14.7, before_ampere=True),
    "A10": Card(22.05),
    "L4": Card(22.05),
    "RTX-3090": Card(23.6),
    "RTX-4090": Card(23.6),
    "V100-32GB": Card(31.7, before_ampere=True),
    "A100-40GB": Card(39.5),
    "L40S": Card(44.4),
    "RTX-A6000": Card(47.5),
    "A100-80GB": Card(79.2),
    "H100": Card(79.2, _FAST_LINKS),
    "H200": Card(139.8, _FAST_LINKS),
    "B200": Card(178.3, _FAST_LINKS),
    "MI210": Card(63.98),
    "MI250X": Card(63.98),  # each of its two dies is one device
    "MI300X": Card(191.98, _FAST_LINKS),
    "MI325X": Card(255.98, _FAST_LINKS),
    "MI355X": Card(287.98, _FAST_LINKS),
}
_SAME_AS = {"A10G": "A10", "L40": "L40S", "A40": "L40S", "A800": "A100-80GB", "H800": "H100", "H100-80GB": "H100"}
_SAME_AS |= {"MI250": "MI250X", "MI350X": "MI355X"}


def _plain(name: str) -> str:
    """Normalizes a name, so that nvidia-smi's "NVIDIA A100-SXM4-80GB" becomes "a100 80"."""
    name = re.sub(r"nvidia|tesla|geforce|rtx|sxm\d?|pcie|hbm\de?|amd|instinct|\b(oam|vf)\b", " ", name.lower())
    return " ".join(word.removesuffix("gb") for word in re.findall(r"[a-z\d]+", name))


def find(name: str) -> Card:
    cards = {_plain(alias): card for alias, card in (dict(zip(CARDS, CARDS, strict=True)) | _SAME_AS).items()}
    if card := cards.get(_plain(name)):
        return CARDS[card]
    raise ValueError(f"{unknown('GPU', name, CARDS)} For another, pass --gpu-memory.")
