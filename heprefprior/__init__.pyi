from . import plot as plot
from . import samplers as samplers
from .engines.api import posterior as posterior
from .engines.api import prior as prior
from .errors import HepRefPriorError as HepRefPriorError
from .errors import HepRefPriorWarning as HepRefPriorWarning
from .errors import ImproperPosteriorError as ImproperPosteriorError
from .errors import InputError as InputError
from .errors import SamplerError as SamplerError
from .model.binned import Model as Model
from .model.counting import counting as counting
from .model.priors import Gamma as Gamma
from .model.priors import LogNormal as LogNormal
from .model.priors import TruncatedNormal as TruncatedNormal
from .readers.load import load as load
from .results.files import read_result as read_result
from .results.files import write as write
from .results.hepdata import write_hepdata as write_hepdata
from .results.posterior import Posterior as Posterior

__version__: str
