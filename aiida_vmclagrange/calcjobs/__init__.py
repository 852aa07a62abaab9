"""This package has one CalcJob for each step of each engine."""
