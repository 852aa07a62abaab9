"""Functions around one centre: solid harmonics, Gaussian shells, and the channels of an ECP.

They are given the displacement from their centre and never form it, so they hold under any boundary.
"""
