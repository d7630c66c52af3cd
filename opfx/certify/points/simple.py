"""Points that take no more than a power flow."""

from opfx.certify.case import Case


def offer_relaxed_dispatch(case: Case) -> None:
    """Offer what the network really does under the relaxation's dispatch."""
    if case.relaxed:
        case.account.offer(case.relaxed.flow, "power flow")
