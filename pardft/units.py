"""Conversions to Hartree atomic units (CODATA 2018): multiply on the way in, divide on the way out."""

EV = 1 / 27.211386245988
RYDBERG = 0.5
KELVIN = 3.166811563e-6
ANGSTROM = 1 / 0.529177210903
GPA = 1 / 29421.015697
