"""DS_COLLAGE in jobs that go through Accelerate without a DeepSpeed engine: one device, DDP and FSDP2."""
