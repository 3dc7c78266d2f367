"""Analyses made of histograms and ntuples, described in an analysis file or in Python.

Both descriptions become the entries of `schema`. `plan` turns these into one request per
template, `gather` reads or fills the templates, and `assemble` makes the model.
"""
