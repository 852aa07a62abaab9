import os

# The suite runs one worker per core, and threads on top of that only spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")

pytest_plugins = ["aiida.tools.pytest_fixtures"]
