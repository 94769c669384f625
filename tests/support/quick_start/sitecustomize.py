"""Python imports this in every process that the tests start, because conftest.py puts its folder on PYTHONPATH.

Such a process mostly imports torch, DeepSpeed and transformers and then exits, and the garbage collector's passes over
all their objects take a quarter of that time. Young garbage is collected as usual, and gc.collect() still works.
"""

import atexit
import gc

gc.set_threshold(*gc.get_threshold()[:2], 1_000_000)
atexit.register(gc.freeze)
