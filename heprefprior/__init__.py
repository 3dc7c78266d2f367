"""Reference priors and posteriors for cross sections.

The methods are those of Demortier, Jain and Prosper, Phys. Rev. D 82, 034002 (2010).

The public interface is what this module, `heprefprior.plot` and `heprefprior.samplers` list in
`__all__`. Each name is imported on first use, so that importing the package costs nothing.
"""

import lazy_loader

from heprefprior import _display
from heprefprior._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_display.model_html = lambda model: __getattr__("inspect")(model)._brief().html()
