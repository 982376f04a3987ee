"""The input files of Quantum ESPRESSO's pw.x."""
