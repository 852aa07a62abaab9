"""This module has codes that break real jobs of the embedded engines."""

import sys

from aiida_vmclagrange.calcjobs.engines import EMBEDDED, ROLES
from aiida_vmclagrange.workflows.inputs.codes import local_computer, new_code

ENGINE = f'"{sys.executable}" "$@"'
UNTIL_CHECKPOINT = f"{ENGINE} & until [ -e checkpoint.npz ]; do sleep 0.01; done"


def faulty_code(folder, step, fault, times=1):
    """Return a code that runs `fault` in place of the engine, for the first `times` jobs of a step."""
    script, count = folder / "python", folder / "count"
    script.write_text(
        f'#!/bin/bash\ngrep -q \'"step": "{step}"\' request.json && echo >> {count} &&\n'
        f"[ $(wc -l < {count}) -le {times} ] || exec {ENGINE}\n{fault}\n"
    )
    script.chmod(0o755)
    return new_code(EMBEDDED[ROLES[step]], "faulty", local_computer(), str(script)).store()
