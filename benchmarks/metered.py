"""This script runs a command, and writes its CPU seconds and peak memory to a JSON file.

python benchmarks/metered.py REPORT COMMAND...
"""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    status = subprocess.call(sys.argv[2:])
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    cost = {"seconds": usage.ru_utime + usage.ru_stime, "megabytes": usage.ru_maxrss / 1024}
    if status == 0:
        Path(sys.argv[1]).write_text(json.dumps(cost | {"load": os.getloadavg()[0]}))
    sys.exit(status)
