"""The built-in sampler and optimiser. `sample.py` and `optimize.py` are the way in.

Each folder imports only from those below it:

    forces                   the energy's derivatives by nuclei and orbitals
    optimization             its derivatives by the Jastrow factor, and its minimum
    sampling                 walkers, and how they advance
    hamiltonian              the local energy
    wavefunction             the Slater-Jastrow trial function
    boundary                 boundary conditions
    basis                    functions around one centre
    simd                     how kernels are compiled and vectorised
"""
