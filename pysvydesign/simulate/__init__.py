"""Draw samples from a population frame, and compare estimators over many of them."""

from pysvydesign.simulate.bench import compare
from pysvydesign.simulate.comparison import Comparison
from pysvydesign.simulate.plans import PPS, FixedAllocation, Plan, Poisson, SimpleRandom, Stratified, TwoStage

__all__ = [
    "PPS",
    "Comparison",
    "FixedAllocation",
    "Plan",
    "Poisson",
    "SimpleRandom",
    "Stratified",
    "TwoStage",
    "compare",
]
