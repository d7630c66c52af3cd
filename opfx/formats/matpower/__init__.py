"""MATPOWER case files, as MATLAB code or as .mat files."""
