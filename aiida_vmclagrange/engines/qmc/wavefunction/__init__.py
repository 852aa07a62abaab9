"""This package holds the trial function: its tables, its derivatives, and its ratio when one electron moves.

A new factor or functional form goes here. Nothing here knows a potential or advances a walker.
"""
