"""The memory that common GPUs offer to a program, which is less than the number on the box."""

import re

from ds_collage._messages import unknown

# In GiB, as CUDA reports it. It differs by a few tenths between drivers.
CARDS = {
    "T4": 14.7,
    "A10": 22.5,
    "L4": 22.5,
    "RTX-3090": 23.6,
    "RTX-4090": 23.6,
    "V100-32GB": 31.7,
    "A100-40GB": 39.5,
    "L40S": 44.4,
    "RTX-A6000": 47.5,
    "A100-80GB": 79.2,
    "H100": 79.2,
    "H200": 139.8,
    "B200": 178.3,
}
_SAME_MEMORY = {"A10G": "A10", "L40": "L40S", "A40": "L40S", "A800": "A100-80GB", "H800": "H100", "H100-80GB": "H100"}


def _plain(name: str) -> str:
    """So that nvidia-smi's NVIDIA A100-SXM4-80GB is a100 80."""
    name = re.sub(r"nvidia|tesla|geforce|rtx|sxm\d?|pcie|hbm\de?", " ", name.lower())
    return " ".join(word.removesuffix("gb") for word in re.findall(r"[a-z\d]+", name))


def offered_bytes(name: str) -> int:
    cards = {_plain(alias): card for alias, card in (dict(zip(CARDS, CARDS, strict=True)) | _SAME_MEMORY).items()}
    if card := cards.get(_plain(name)):
        return round(CARDS[card] * 2**30)
    raise ValueError(f"{unknown('GPU', name, CARDS)} For another, pass --gpu-memory.")
