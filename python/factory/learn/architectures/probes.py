"""The posterior network, for cells of many shapes that are recorded at several sites."""

from dataclasses import replace

from factory.learn.architectures import posterior
from factory.learn.encoders.probes import ProbeEncoder

# The estimate is trained to be a median. Cells of several types give a parameter several
# modes, and the median then leaps from one to another, with a larger square error than the mean.
ARCHITECTURE = replace(
    posterior.ARCHITECTURE,
    encoders={**posterior.ENCODERS, "spiking": [ProbeEncoder]},
    answers_with_mean=True,
)
