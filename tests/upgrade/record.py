"""This script records what the installed release stores and promises, for the tests in this folder.

Run it with the release's own Python, in an empty folder. It writes three files there, which belong in
`tests/data/releases/VERSION`. It knows only the documented commands, so that it works with any release.
"""

import gzip
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import yaml

FIXED = ("--cores", "1", "--seed", "1")
# The pilot misses this target.
TWO_ROUNDS = ("--jastrow", "small", "--force-error", "9e-4", *FIXED, "--settings", "few.yaml")
BARE = ("--jastrow", "none", "--force-error", "1", *FIXED)
LABEL = ("label", "frames.xyz", "--jastrow", "small", "--force-error", "1", *FIXED, "--settings", "few.yaml")
COMPARE = ("--methods", "HF", "--reference", "HF", "--reference-basis", "cc-pvdz", "--cores", "1")
FEW = {"optimize": {"samples": 1000}, "sample": {"samples": 4000, "blocks": 16}}
FILES = {
    "h2.xyz": "2\n\nH 0 0 0\nH 0.85 0 0\n",
    "frames.xyz": "2\n\nH 0 0 0\nH 0.8 0 0\n2\n\nH 0 0 0\nH 0 0.78 0\n",
    "few.yaml": yaml.safe_dump(FEW),
    "dmc.yaml": "dmc: {samples: 1, blocks: 16}",
    "endless.yaml": "sample: {samples: 100000000, blocks: 16}",
    # A run that goes on inherits these lines, so the fault depends on the environment.
    "broken.yaml": yaml.safe_dump(FEW | {"response": {"options": {"prepend_text": "$BROKEN"}}}),
}
PROTOCOLS = ("fast", "balanced", "stringent", "paper")


def command(*words, check=True):
    return subprocess.run(
        ["aiida-vmclagrange", *words], check=check, stdout=subprocess.PIPE, text=True
    ).stdout


def result(*words, check=True):
    Path("result.json").unlink(missing_ok=True)
    command(*words, "--json", "result.json", check=check)
    return json.loads(Path("result.json").read_text())


def protocols(command):
    """Return the settings of each protocol, as `command` prints them in a dry run."""
    printed = {name: command("run", "h2.xyz", "--protocol", name, "--dry-run") for name in PROTOCOLS}
    return {name: yaml.safe_load(text.partition("\n\n")[2]) for name, text in printed.items()}


def finish_runs():
    """Return the JSON that `show` gives for each kind of finished work."""
    from aiida import load_profile

    from aiida_vmclagrange import __version__, api

    run = result("run", "h2.xyz", *TWO_ROUNDS)["uuid"]
    load_profile()
    Path("h2.h5").write_bytes(api.load_run(run).outputs.orbitals.get_content("rb"))
    uuids = {
        "run": run,
        "sample": result("sample", "h2.h5", *TWO_ROUNDS)["uuid"],
        "label": result(*LABEL, "--frames", "0")["uuid"],
        "compare": result("compare", run, *COMPARE)["uuid"],
    }
    if not __version__.startswith("0.1."):
        dmc = "--method", "dmc", "--force-error", "1", "--settings", "dmc.yaml"
        uuids["dmc"] = result("refine", run, *dmc, *FIXED)["uuid"]
        # One step is not enough, so this study ends with an exit code.
        ion = "--charge", "1", "--spin", "1", "--fix", "1", "--max-steps", "1", "--force-error", "2e-3"
        uuids["relax"] = result("relax", "h2.xyz", *BARE, *ion, "--settings", "few.yaml", check=False)["uuid"]
    return {name: result("show", uuid, check=name != "relax") for name, uuid in uuids.items()}


def leave_runs_unfinished():
    """Store a run whose response fails, and one that is interrupted while it samples."""
    os.environ["BROKEN"] = "exit"
    command("run", "h2.xyz", *BARE, "--settings", "broken.yaml", "--label", "failed", check=False)
    known = set(Path().rglob("checkpoint.npz"))
    endless = "run", "h2.xyz", *BARE, "--settings", "endless.yaml", "--label", "interrupted"
    default = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(["aiida-vmclagrange", *endless], **default) as run:
        while run.poll() is None and set(Path().rglob("checkpoint.npz")) <= known:
            time.sleep(0.2)
        run.send_signal(signal.SIGINT)


def main():
    os.environ["AIIDA_PATH"] = str(Path.cwd())
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # AiiDA reads AIIDA_PATH when it is imported.
    from surface import node_classes, surface

    for name, text in FILES.items():
        Path(name).write_text(text)
    names = surface() | {"protocols": protocols(command)}
    shown = finish_runs()
    leave_runs_unfinished()
    for name, content in {"names": names, "results": {"shown": shown, "classes": node_classes()}}.items():
        Path(f"{name}.json.gz").write_bytes(gzip.compress(json.dumps(content, indent=1).encode(), mtime=0))
    subprocess.run(["verdi", "archive", "create", "--all", "--compress", "9", "profile.aiida"], check=True)


if __name__ == "__main__":
    main()
