"""A bound from the units alone, as if all stood on one bus. It proves an optimum without losses.

A passive network takes at least its load. So at any price λ ≥ 0, the objective is at least
λ × load plus, for each unit, the least that its cost less λp can be.
"""

import numpy as np

from opfx.certify.case import Case
from opfx.network.model import Network

METHOD = "lossless dispatch"


def bound_without_losses(case: Case) -> None:
    """Try the marginal costs of the incumbent's sources and of its cheapest unit as the price."""
    if (point := case.account.point) is None:
        return
    slopes = case.network.objective.slope_at(point.power.real)
    prices = {*slopes[case.network.units.is_source][:1], slopes[slopes > 0].min(initial=np.inf)}
    for price in sorted(price for price in prices if 0 < price < np.inf):
        case.account.prove(lossless_bound(case.network, price), METHOD)


def lossless_bound(network: Network, price: float) -> float:
    objective, (lower, upper) = network.objective, network.units.corners
    if (price or objective.loss_weight) and not network.is_passive:
        return -np.inf
    own = objective.least_terms(price, lower, upper)
    return float(objective.constant + price * network.buses.demand.real.sum() + own)
