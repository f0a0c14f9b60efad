"""TRL's trainers, most of which read the output layer's weight and never call the layer.

They get every token's values from a few functions. While a patched trainer takes a step, those
functions' names stand for ours, so its losses and metrics stay its own. TRL is not imported.
"""

from .reference import recompute_reference
from .trainer import install, is_patched, is_trl, other_models, uninstall
