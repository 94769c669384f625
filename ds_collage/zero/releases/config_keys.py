"""The config keys that the installed release knows."""

from deepspeed.runtime import constants
from deepspeed.runtime.zero.config import DeepSpeedZeroConfig

from ds_collage.config.rules import KnownKeys


def known() -> KnownKeys:
    fields = DeepSpeedZeroConfig.model_fields
    top_level = {value for value in vars(constants).values() if isinstance(value, str)}
    return KnownKeys(top_level, {*fields, *(field.alias for field in fields.values() if field.alias)})
