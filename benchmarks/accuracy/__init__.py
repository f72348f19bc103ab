"""Seeded studies of the estimator's accuracy. Each yields the lines of a Markdown table."""
