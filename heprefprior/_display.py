"""How a notebook shows a model: as the tables of `inspect`.

Those are built on the model, which therefore cannot import them. The package's top level knows
both, and supplies the function.
"""

from collections.abc import Callable
from typing import Any

model_html: Callable[[Any], str]
