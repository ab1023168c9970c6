import factory
import numpy as np


class Decay(factory.Model):
    batch_rows = 4

    def __init__(self, priors):
        self.rate = factory.Signal("rate", "Hz", ("E",), samples=50, dt_ms=1)
        self.design = factory.Design(priors, (self.rate,), summaries={"total": 1})

    def simulate(self, rows):
        batch = factory.Batch.empty(self.design, len(rows))
        for row, ((tau,), seed) in enumerate(zip(rows.values, rows.seeds, strict=True)):
            rate = np.random.default_rng(seed).poisson(100 * np.exp(-self.rate.time_ms / tau))
            batch.signals["rate"][row], batch.summaries["total"][row] = rate, rate.sum()
            if tau > 15:
                batch.flag(row, factory.Status.REJECTED, "too slow")
        return batch
