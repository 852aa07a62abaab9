"""A checkpoint leaves little work at risk, and an optimisation goes on from it."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from aiida_vmclagrange.engines.qmc.optimization import gradient
from aiida_vmclagrange.engines.qmc.optimize import optimize_in_rounds
from aiida_vmclagrange.jobs import records, timekeeper
from aiida_vmclagrange.model.jastrow import Jastrow
from aiida_vmclagrange.model.parameters import OptimizeParameters
from tests import exact

START = Jastrow.initial(("H", "H"), "small", "pade", True)


@pytest.mark.parametrize(("round_seconds", "saving_seconds"), [(1, 2), (12, 5), (1, 45)])
def test_a_slow_checkpoint_is_written_after_each_minute_of_work(
    tmp_path, monkeypatch, round_seconds, saving_seconds
):
    now, saved_rounds = 0.0, []

    def state():
        nonlocal now
        now += saving_seconds
        saved_rounds.append(done)
        return START

    monkeypatch.setattr(timekeeper, "time", type("Clock", (), {"monotonic": lambda: now}))
    keeper = timekeeper.Timekeeper(tmp_path, None)
    for done in range(1, 301):
        now += round_seconds
        keeper.end_round(done / 300, state)
    work = round_seconds * np.diff([*saved_rounds, 300])
    assert work.max() <= 60 and work[:-1].min() > 30


def test_a_checkpoint_that_is_cut_short_leaves_the_one_before(tmp_path, monkeypatch):
    def cut_short(stream, **_):
        stream.write(b"PK")
        raise KeyboardInterrupt

    records.write_record(path := tmp_path / "checkpoint.npz", START.to_record())
    monkeypatch.setattr(np, "savez", cut_short)
    with pytest.raises(KeyboardInterrupt):
        records.write_record(path, replace(START, two_body=2.0).to_record())
    assert Jastrow.from_record(records.read_record(path)).two_body == START.two_body


def test_an_optimisation_goes_on_from_within_an_iteration(monkeypatch):
    def outcomes(start, **parameters):
        rounds = optimize_in_rounds(
            exact.case_orbitals("h2-lda-cc-pvdz"), start, OptimizeParameters(**parameters), 1
        )
        return (outcome.jastrow for _, outcome in rounds)

    # The first iteration's 1000 samples are then eight rounds of 128 walkers.
    monkeypatch.setattr(gradient, "_ROUND_SWEEPS", (1, 1))
    foreign = replace(START, trace={"energy": np.array([-9.0])})
    (checkpoint,) = islice(outcomes(foreign, seed=1), 6, 7)
    assert checkpoint.unfinished["samples"].sum() == 7 * 128 and not checkpoint.trace
    checkpoint = Jastrow.from_record(checkpoint.to_record())
    resumed = next(outcomes(checkpoint, seed=2, resume=True))
    assert list(resumed.trace["samples"]) == [8 * 128] and not resumed.unfinished
    assert next(outcomes(checkpoint, seed=2)).unfinished["samples"].sum() == 128

    # The checkpoint's samples make up seven eighths of the iteration's energy.
    sums = checkpoint.unfinished
    lowered = replace(checkpoint, unfinished=sums | {"energy": sums["energy"] - sums["weight"]})
    shifted = next(outcomes(lowered, seed=2, resume=True))
    assert resumed.trace["energy"] - shifted.trace["energy"] == pytest.approx(7 / 8, abs=0.02)
