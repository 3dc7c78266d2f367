"""The modules that do the commands' work. Each is imported when it is first used, as `lazy.job`.

They load numpy and more, and `--help` should not wait for that.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from heprefprior.cli import inputs, job, output, plots, posteriors, report
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(name)
        return importlib.import_module(f"heprefprior.cli.{name}")


__all__ = ["inputs", "job", "output", "plots", "posteriors", "report"]
