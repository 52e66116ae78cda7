"""Copulas as parts of a model that is trained by gradients."""

from jaxcop.layers._head import VineHead
from jaxcop.layers._logits import from_logits
from jaxcop.layers._numpyro import to_numpyro, to_transform
from jaxcop.layers._projected import keep_admissible

__all__ = ["VineHead", "from_logits", "keep_admissible", "to_numpyro", "to_transform"]
