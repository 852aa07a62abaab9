"""This module is the loop that VMC and DMC share. It measures in rounds, after any of which it may stop."""

from collections.abc import Callable, Generator, Iterator

from aiida_vmclagrange.engines.qmc.estimators.regression import CrossRegression
from aiida_vmclagrange.engines.qmc.sampling.pool import WalkerPool
from aiida_vmclagrange.engines.qmc.sampling.walk import Walk
from aiida_vmclagrange.model.blocks import Blocks, Sums, concatenated

# After each round, a run yields the fraction done and a function that forms the blocks so far.
Run = Generator[tuple[float, Callable[[], Blocks]], None, None]


def measure_in_rounds(
    pool: WalkerPool,
    measure_batch: Callable[[Walk, int, bool], tuple[Sums, Sums]],
    regression: CrossRegression,
    sweeps: int,
    per_round: int,
) -> Iterator[tuple[int, Sums]]:
    """Yield after each round the sweeps that are done, and that round's sums of all batches in order.

    Args:
        pool: The equilibrated walkers.
        measure_batch: What measures one batch for one round, with the last three arguments and the result of
            `measure_derivatives`.
        regression: The fit of the control variates, which gets as many rounds as it asks for.
        sweeps: The sweeps of each walker in all.
        per_round: The sweeps of each walker in a round.

    Raises:
        NotFinite: If a sum is not a finite number.
    """
    fitted = 0
    for done in range(0, sweeps, per_round):
        count, fit = min(per_round, sweeps - done), fitted < regression.training_samples(done * pool.walkers)
        batches, products = zip(*pool.run(measure_batch, count, fit), strict=True)
        sums = concatenated(batches)
        Blocks(sums).to_record().require_finite()
        if fit:
            regression.fit(products)
            fitted += count * pool.walkers
        yield done + count, sums
