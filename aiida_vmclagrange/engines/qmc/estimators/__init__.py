"""This package holds the estimators of the forces, the stress and B, and what lowers their variance.

An `Estimator` turns the local values of some samples into derivatives and control variates. It keeps no sum.
"""
