"""Choose which states of the two chains enter the lattice.

Observations, (batch, frame, feature), and proposals, (batch, state, feature), arrive divided by the
noise's standard deviation, so a pair's log emission is -cost / 2 plus a constant.
"""

import torch
from torch import Tensor

from sepnet.kernels.max_emission import pair_costs

_PARTNERS = 4  # states of the other chain against which every state is tried
_SAMPLE = 32  # states of each chain in the first, coarse table


def overshoot(observed: Tensor, proposals: Tensor) -> Tensor:
    """The paper's bound: a state's least cost, whatever the other chain proposes. (batch, frame, state).

    The best conceivable partner is the observation itself, which leaves only the excess above it.
    """
    own_frame = torch.arange(observed.shape[1], device=observed.device).expand(len(observed), -1)[..., None]
    return pair_costs(observed, proposals, observed, _all_states(observed, proposals), own_frame)[..., 0]


def best_replies(observed: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's cost beside good states of the other chain: (batch, frame, state) for each chain.

    The chains take turns to answer the other's best few states, so the work is linear in the states.
    """

    def reply(proposals: Tensor, others: Tensor, other_costs: Tensor) -> Tensor:
        everyone, partners = _all_states(observed, proposals), _cheapest(other_costs, _PARTNERS)
        return pair_costs(observed, proposals, others, everyone, partners).amin(-1)

    rows, columns = _all_states(observed, first[:, :_SAMPLE]), _all_states(observed, second[:, :_SAMPLE])
    first_costs = reply(first, second, pair_costs(observed, first, second, rows, columns).amin(-2))
    second_costs = reply(second, first, first_costs)
    return torch.minimum(first_costs, reply(first, second, second_costs)), second_costs


def shortlist(observed: Tensor, first: Tensor, second: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The fast search, not exact: the `width` best replies of each chain, (batch, frame, width)."""
    first_costs, second_costs = best_replies(observed, first, second)
    return _cheapest(first_costs, width), _cheapest(second_costs, width)


def within_bound(observed: Tensor, first: Tensor, second: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    """The exact search: drop only states whose bound is worse than an achieved cost plus `slack`.

    If `slack` covers all that the transitions into and out of a frame can repay, a path through a
    dropped state is beaten by the same path with the achieved pair in that frame.
    """
    limit = best_replies(observed, first, second)[0].amin(-1, keepdim=True) + slack
    rows, columns = (overshoot(observed, proposals) for proposals in (first, second))
    return tuple(_cheapest(bound, int((bound <= limit).sum(-1).max())) for bound in (rows, columns))  # type: ignore[return-value]


def _all_states(observed: Tensor, proposals: Tensor) -> Tensor:
    return torch.arange(proposals.shape[1], device=observed.device).expand(*observed.shape[:2], -1)


def _cheapest(costs: Tensor, count: int) -> Tensor:
    # Ascending states make the look-up of transitions cache-friendly.
    return costs.topk(min(count, costs.shape[-1]), largest=False, sorted=False).indices.sort().values
