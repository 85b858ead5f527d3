"""What `distill` returns. Pickles name this module."""

from qadmm.weights import ModelWeights


class DistilledWeights(ModelWeights):
    """The codes and scales by name, and how far from the float model the run began and ended on held-out batches."""

    start_distance: float
    end_distance: float
    measure: str
    """"KL" for logits, else "distance"."""
    losses: tuple[float, ...] = ()
    """The distance on each step's batch."""
    learning_rate: float | None = None
    """The codes' peak rate, as it was given or chosen."""

    @property
    def improved(self) -> bool:
        """Whether these weights are better than the start's. If not, they are the start's."""
        return self.end_distance < self.start_distance

    def __repr__(self) -> str:
        change = f"{self.start_distance:.4g} at the start, {self.end_distance:.4g} after {len(self.losses)} steps"
        return f"{super().__repr__()}\nHeld-out {self.measure}: {change}{'' if self.improved else '; kept the start'}"
