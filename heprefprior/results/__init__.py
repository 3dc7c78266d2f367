"""The results, each with its tables. The file formats are in `heprefprior.writers`.

A result describes each of its tables as a `Sheet` of numbers, which CSV, ROOT and HEPData take as
it is. Beside the sheet stands its rounded `Table`, for the terminal, notebooks and LaTeX.
"""
