"""The auto-encoder of Fig. 1B, fitted once to a whole clip's coincidence matrix, in the space of its factors.

With a feature e_i for each cell i, stacked as the rows of E, the coincidence matrix is C = E E^T, and its column j
is E e_j. So the auto-encoder C ~ V relu(W C) needs only output weights of the form V = E U^T, with a short vector u_k
for each unit k, and it reconstructs column j by reconstructing that column's factor:

    h_j = relu(A e_j),    error = mean_j |e_j - U^T h_j|^2.

Unit k's output weight on cell i is V_ik = e_i . u_k. Nothing here grows with the number of cells.
"""

import torch
from torch import Tensor, nn

from sepnet.runtime.precision import full_precision
from sepnet.validation.errors import require_count

_CANDIDATES = 128  # columns that are tried as a unit's start
_RIDGE = 0.05  # keeps the encoder finite where two units are alike
_THRESHOLD = 0.2  # of a hidden unit while it learns; with none, the units drift apart to enclose every column


class FactorPCA(nn.Module):
    """Fits the units U by alternating least squares.

    `columns` are the factors of the columns in use, (batch, column, feature), and `units` are
    (batch, unit, feature). Both have unit length.

    Args:
        iterations: rounds of the fit; 0 leaves the starting weights.
    """

    def __init__(self, iterations: int = 2) -> None:
        super().__init__()
        require_count(0, iterations=iterations)
        self.iterations = iterations

    @full_precision
    def forward(self, columns: Tensor, units: Tensor) -> Tensor:
        """The fitted units, from the starting ones."""
        for _ in range(self.iterations):
            hidden = (self.drive(columns, units) - _THRESHOLD).relu()  # H: (batch, column, unit)
            # U = (H^T H)^-1 H^T E, drawn a little towards the last U, so that an idle unit stays where it is.
            ridge = 1e-3 * columns.shape[1]
            units = _solve(hidden.mT @ hidden, ridge, hidden.mT @ columns + ridge * units)
            units = nn.functional.normalize(units, dim=-1)
        return units

    @staticmethod
    def drive(columns: Tensor, units: Tensor) -> Tensor:
        """A e_j for the least-squares encoder A = (U U^T)^-1 U: (batch, column, unit)."""
        return (1 + _RIDGE) * columns @ _solve(units @ units.mT, _RIDGE, units).mT

    @full_precision
    def error(self, columns: Tensor, units: Tensor) -> Tensor:
        """The share of the columns that the units leave unexplained: (batch,)."""
        return (columns - self.drive(columns, units).relu() @ units).square().sum(-1).mean(-1)

    def with_each_count(self, columns: Tensor, start: Tensor) -> tuple[list[Tensor], Tensor]:
        """The fits from the first one, two and so on of the starting units, and their errors, (batch, count)."""
        most = start.shape[1]
        # A unit of zeros stays so and touches no other, so all the fits run as one batch.
        starts = (start[:, None] * start.new_ones(most, most).tril()[..., None]).flatten(0, 1)
        repeated = columns.repeat_interleave(most, 0)
        units = self(repeated, starts)
        fits = [units[count - 1 :: most, :count] for count in range(1, most + 1)]
        return fits, self.error(repeated, units).view(-1, most)

    @staticmethod
    def start(columns: Tensor, count: int, first: Tensor | None = None) -> Tensor:
        """Starting weights. Each unit takes the column that coincides most with what earlier units leave.

        `first`, (batch, feature), fixes the first unit. The starts for fewer units are the first of these.
        """
        candidates = columns[:, :: max(1, columns.shape[1] // _CANDIDATES)]
        units = [] if first is None else [first]
        fixed = columns.detach()
        coincidence = _sharpened(candidates.detach() @ fixed.mT)  # (batch, candidate, column)
        covered = torch.zeros_like(coincidence[:, :1])
        for unit in range(count):
            if unit == len(units):
                best = coincidence.maximum(covered).sum(-1).argmax(1)
                units.append(candidates.take_along_dim(best[:, None, None], dim=1)[:, 0])
            covered = covered.maximum(_sharpened(units[unit].detach()[:, None] @ fixed.mT))
        return torch.stack(units, 1)


def draw_columns(weights: Tensor, count: int) -> Tensor:
    """Cells at even steps of their summed weight, so each as often as it weighs: (batch, cell) -> (batch, count)."""
    total = weights.cumsum(1)
    steps = (torch.arange(count, device=weights.device) + 0.5) / count
    return torch.searchsorted(total, steps * total[:, -1:]).clamp(max=weights.shape[1] - 1)


def _sharpened(coincidence: Tensor) -> Tensor:
    """The fourth power; one above 2 prefers a source's own columns to those between two sources."""
    return coincidence.relu_().square_().square_()


def _solve(gram: Tensor, ridge: float, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(gram + ridge * torch.eye(gram.shape[-1], device=gram.device), right).result
