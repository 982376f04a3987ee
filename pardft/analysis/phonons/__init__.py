"""From force constants to modes, dispersions, spectra and thermodynamics."""
