"""Filling histograms from trees."""
