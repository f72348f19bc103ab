"""The experiments of "One-bit Submission for Locally Private Quasi-MLE", on the turbine data."""
