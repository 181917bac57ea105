"""Scores, their aggregation, reports and plots."""
