"""Analyses made of histograms and ntuples, described in an analysis file or in Python.

`file` and `python` turn the two descriptions into the entries of `schema`. From these, `plan` works
out the `templates` that are needed. `gather` gets their histograms, which are `stored` in files or
memory, or are `filled` from events. `assemble` applies the `binning` and the `systematics`, and
makes the model.
"""
