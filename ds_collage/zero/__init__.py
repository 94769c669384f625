"""Registration and ZeRO adapters: the only code that touches DeepSpeed's private names. All of it is internal."""
