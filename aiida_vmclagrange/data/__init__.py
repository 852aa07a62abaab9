"""This package has the AiiDA node classes, which store the plain objects of `model`."""
