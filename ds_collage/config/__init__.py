"""Reading, checking and converting a ds_config. Imports no DeepSpeed."""
