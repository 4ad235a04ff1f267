"""The built-in models."""

from jaxscan.models.classics import duffing, hastings_powell, henon_map, logistic_map, lorenz, rossler
from jaxscan.models.food_chains import deng_chain, deng_map, gilpin, leslie_gower_chain, lotka_volterra_map, rai_chain

__all__ = [
    "deng_chain",
    "deng_map",
    "duffing",
    "gilpin",
    "hastings_powell",
    "henon_map",
    "leslie_gower_chain",
    "logistic_map",
    "lorenz",
    "lotka_volterra_map",
    "rai_chain",
    "rossler",
]
