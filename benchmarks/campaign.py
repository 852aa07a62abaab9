"""This script labels many frames through the daemon, while it kills jobs and restarts the daemon.

    python benchmarks/campaign.py 100 1000

Each frame is an H2 of its own length, with no Jastrow factor and very few samples. So nearly all of its
cost is AiiDA's and that of starting three programs. Each campaign has a new profile in a temporary folder.
"""

import contextlib
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import ase.io
import psutil
from ase import Atoms

SETTINGS = "{sample: {samples: 6400}, scf: {xc: hf, grid_level: 3}}"
OPTIONS = "--settings small.yaml --jastrow none --force-error 1 --cores 1 --seed 1 --max-running 3"
FRAMES_PER_KILL = 10
RESTARTS = 2


def command(text: str) -> str:
    """Run `aiida-vmclagrange` with the arguments in `text`, and return what it prints."""
    words = [str(Path(sys.executable).with_name("aiida-vmclagrange")), *text.split()]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


class Daemon:
    """A `Daemon` controls the daemon of the loaded profile, and sums its CPU time over restarts."""

    def __init__(self) -> None:
        from aiida.engine.daemon.client import get_daemon_client

        self.client, self.earlier, self.restarts = get_daemon_client(), 0.0, 0

    def seconds(self) -> float:
        """Return the CPU seconds of the daemon and its workers so far. They include no job."""
        daemon = psutil.Process(self.client.get_daemon_pid())
        return self.earlier + sum(sum(each.cpu_times()[:2]) for each in (daemon, *daemon.children()))

    def restart(self) -> None:
        """Stop the daemon, and start it again."""
        self.earlier, self.restarts = self.seconds(), self.restarts + 1
        self.client.stop_daemon(wait=True, timeout=60)
        self.client.start_daemon(timeout=60)


def processes(kind: str, **attributes: Any) -> Any:
    """Return a query for the processes whose type matches the SQL pattern `kind`, with these attributes."""
    from aiida import orm

    filters = {f"attributes.{name}": value for name, value in attributes.items()}
    return orm.QueryBuilder().append(orm.ProcessNode, filters=filters | {"process_type": {"like": kind}})


def kill_a_job(rng: random.Random) -> bool:
    """Kill a running job's script and program, as a failing node would. Return whether one was found."""
    from aiida import orm

    newest = processes("aiida.calculations:%").order_by({orm.ProcessNode: {"id": "desc"}}).limit(3)
    for job in rng.sample(jobs := newest.all(flat=True), len(jobs)):
        with contextlib.suppress(psutil.Error, TypeError):
            script = psutil.Process(int(job.get_job_id()))
            if script.cwd() == job.get_remote_workdir():
                for process in (script, *script.children(recursive=True)):
                    process.kill()
                return True
    return False


def disturb(study: Any, count: int, daemon: Daemon) -> int:
    """Kill jobs and restart the daemon until the study of `count` frames ends. Return the jobs killed."""
    from aiida import orm

    rng, killed, shown = random.Random(count), 0, 0
    while not study.is_terminated:
        time.sleep(rng.uniform(1, 5))
        # The study reports once for each frame.
        done = orm.QueryBuilder().append(orm.Log, filters={"dbnode_id": study.pk}).count()
        if killed < done / FRAMES_PER_KILL:
            killed += kill_a_job(rng)
        if daemon.restarts < min(done * (RESTARTS + 1) // count, RESTARTS):
            daemon.restart()
        if done >= shown + count / 10:
            shown = done
            print(f"{done} frames: {daemon.seconds():.0f} CPU-s of the daemon", file=sys.stderr, flush=True)
    return killed


def measure(count: int) -> None:
    """Run a campaign of `count` frames in the current folder, and print its outcome and cost."""
    from aiida import load_profile, orm

    frames = [Atoms("H2", [[0, 0, 0], [0.7 + 0.2 * index / count, 0, 0]]) for index in range(count)]
    ase.io.write("frames.extxyz", frames)
    Path("small.yaml").write_text(SETTINGS)
    start = time.monotonic()
    command(f"label frames.extxyz {OPTIONS} --label campaign --submit")
    load_profile()
    daemon, study = Daemon(), orm.load_node(label="campaign")
    try:
        killed = disturb(study, count, daemon)
        elapsed, seconds = time.monotonic() - start, daemon.seconds()
    finally:
        daemon.client.stop_daemon(wait=True, timeout=60)
    command("export campaign --output labels.extxyz")
    labelled = Counter(atoms.info["frame"] for atoms in ase.io.read("labels.extxyz", ":"))
    runs, jobs = (processes(kind).count() for kind in ("%:vmclagrange.forces", "aiida.calculations:%"))
    print(
        f"{count} frames, {killed} jobs killed, {daemon.restarts} restarts: exit status {study.exit_status}, "
        f"{sum(times == 1 for times in labelled.values())} labelled once, by {runs} runs of {jobs} jobs. "
        f"A frame took {elapsed / count:.1f} s, and {seconds / count:.2f} CPU-s of the daemon."
    )


if __name__ == "__main__":
    # AiiDA finds its folder when it is imported, so each campaign has its own interpreter.
    if sys.argv[1] == "--here":
        measure(int(sys.argv[2]))
    else:
        for argument in sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                words = [sys.executable, str(Path(__file__).resolve()), "--here", argument]
                subprocess.run(words, check=True, cwd=folder, env=os.environ | {"AIIDA_PATH": folder})
