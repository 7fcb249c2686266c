"""Python runs this in each process that a test starts.

At its default threshold, the garbage collector takes over a third of the time of importing torch and exiting.
"""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
