"""The Slater-Jastrow trial function: its tables, its derivatives, and its ratio when one electron moves.

A new factor or functional form goes here. Nothing here draws a random number or knows a potential.
"""
