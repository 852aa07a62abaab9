from aiida_vmclagrange.formats.turborvb.plans import iteration_samples
from aiida_vmclagrange.model.parameters import OptimizeParameters


def test_a_tight_force_error_raises_the_samples_of_an_iteration_and_a_loose_one_keeps_them():
    plain, loose, tight, tighter = (
        iteration_samples(OptimizeParameters(samples=20_000, force_error=target), 8)
        for target in (None, 1, 1e-3, 5e-4)
    )
    assert plain == loose == 20_000 < tight and tighter == 4 * tight
