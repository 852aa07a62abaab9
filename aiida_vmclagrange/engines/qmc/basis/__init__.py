"""This package evaluates functions around one centre: solid harmonics, Gaussians and an ECP's channels.

They are given the displacement from their centre and never compute it, so they hold under any boundary
conditions. Lengths are in bohr, and the shapes given here leave out the SIMD lanes.
"""
