"""Runs the experiments of bench-scripts on other machines."""
